"""Working out how a file's text was encoded."""

import codecs
import re
from itertools import pairwise

from bayesmoe.errors import DataError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Code pages, the likeliest first, and the accented letters of the languages written in them.
_WESTERN = ("éèêëàâçîïôùûüœ", "äöüßé", "áéíóúñü", "ãõáàâçéêíóôú", "àèéìòù", "åäöæøé")
_CENTRAL = ("ąćęłńóśźż", "áčďéěíňóřšťúůýžľĺôä", "áéíóöőúüű", "ăâîşţ", "čćđšž")
_LATIN = {
    "cp1252": _WESTERN,
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
    "cp1250": _CENTRAL,
    "cp1254": ("çğıöşüâi̇",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž"),
    "windows-1252": ("áéíóúýþðæö",),
    "iso8859_2": _CENTRAL,
    "cp852": _CENTRAL,
}
#: The same for other scripts, with their letters from the commonest down.
_CYRILLIC = "оаеинтрсвлкмдпуяіыьгзбчйхжшюцщэфїєёъ"
_SCRIPTS = dict.fromkeys(("cp1251", "koi8_r", "cp866", "mac_cyrillic"), _CYRILLIC) | {
    "cp1253": "αοιετσνηρυκπμλςίάόέωδγήύχθφώβξζψ",
    "cp1255": "יוהלארתבמשנעםדקחפסןכגטצזךףץ",
    "cp1256": "اليمونرتبةعدسفهكقأحجشطصخإىزضذثغئءظآؤ",
}


def _plausibility(text: str, alphabet: str, ranked: bool) -> float:
    """The share of the characters beyond ASCII that are the alphabet's, less odd capitals."""
    beyond = [own for own in text if not own.isascii()]
    worth = {own: 1 - ranked * 0.7 * k / len(alphabet) for k, own in enumerate(alphabet)}
    found = sum(worth.get(own.lower()[0], 0.0) for own in beyond)
    # A sign stands beside a number or a space. Against a letter, it is a letter misread.
    found += 0.9 * len(re.findall(r"(?<![^\W\d])[€£§№]+(?![^\W\d])|[°\u00a0–—’“”„«»]", text))
    odd = sum(a.islower() and b.isupper() and not (a + b).isascii() for a, b in pairwise(text))
    return (found - 2 * odd) / max(len(beyond), 1)


def _code_page(content: bytes) -> str:
    """Accented Latin letters stand alone; in other scripts, whole words are beyond ASCII."""
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", content[:4_000_000])))
    sample = b" ".join([word for word in words if not word.isascii()][:2000])
    runs = re.findall(rb"[\x80-\xff]+", sample)
    latin = sum(map(len, runs)) <= 2.5 * len(runs)
    pages = _LATIN if latin else {name: (letters,) for name, letters in _SCRIPTS.items()}
    scores = {
        name: max(
            _plausibility(sample.decode(name, "replace"), own, not latin) for own in alphabets
        )
        for name, alphabets in pages.items()
    }
    if latin:  # a book may hold names from all over western Europe
        scores["cp1252"] = max(
            scores["cp1252"],
            0.95 * _plausibility(sample.decode("cp1252", "replace"), "".join(_WESTERN), False),
        )
    best = max(scores, key=scores.__getitem__)
    if not latin and scores[best] < 0.7:
        from charset_normalizer import from_bytes

        return found.encoding if (found := from_bytes(content).best()) else best
    return best


def _is_utf8(line: bytes) -> bool:
    try:
        line.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _not_utf8(content: bytes) -> str:
    """A code page's text, in which some lines may be UTF-8 after all."""
    lines = content.splitlines(keepends=True)
    kinds = {k: _is_utf8(line) for k, line in enumerate(lines) if not line.isascii()}
    page = _code_page(b"".join(lines[k] for k, valid in kinds.items() if not valid))
    # Latin code pages never pass for UTF-8 by chance, but short words in other scripts can.
    if sum(kinds.values()) <= (0 if page in _LATIN else 0.3 * len(kinds)):
        return content.decode(page)
    rare = 2 * sum(kinds.values()) < len(kinds)
    first = next(k for k, valid in kinds.items() if valid == rare) + 1
    warn(
        f"The file mixes UTF-8 with {page}, as from line {first}. Each line was read in its own "
        "encoding."
    )
    return "".join(
        line.decode("utf-8" if kinds.get(k, True) else page) for k, line in enumerate(lines)
    )


def _detected(content: bytes) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked and marked != "utf-8-sig":
        return content.decode(marked)
    head = content[:2000]
    if head.count(0) > len(head) / 4:
        return content.decode(
            "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        )
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return _not_utf8(content.removeprefix(codecs.BOM_UTF8))


def decode(content: bytes, encoding: str | None) -> str:
    """A file's text."""
    try:
        text = content.decode(encoding) if encoding else _detected(content)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"its text cannot be decoded ({error}). Name its `encoding`.") from None
    if "\0" in text:
        raise DataError("it is not CSV, Excel or Parquet. If it is text, name its `encoding`.")
    return text.lstrip("\ufeff")
