"""Working out how a file's text was encoded.

A table has few distinct words, often too few for charset-normalizer to tell one code page of single
bytes from another. So those are judged here, by their languages' letters. Text that fits none of
them is taken for Asian, and charset-normalizer chooses its page.
"""

import codecs
import re
from itertools import pairwise
from unicodedata import east_asian_width

from bayesmoe.errors import DataError, warn

#: The byte order marks of UTF-32 come first, since one of them begins like one of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: The accented letters of some languages, a string for each.
_WESTERN = ("éèêëàâçîïôùûüœ", "äöüßé", "áéíóúñü", "ãõáàâçéêíóôú", "àèéìòù", "åäöæøé")
_CENTRAL = ("ąćęłńóśźż", "áčďéěíňóřšťúůýžľĺôä", "áéíóöőúüű", "ăâîşţ", "čćđšž")
#: Code pages, the likeliest first, and the languages written in them.
_LATIN_PAGES = {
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
_CYRILLIC = "оаеинтрсвлкмдпуяіыьгзбчйхжшюцщэфїєёъ"
#: Code pages of other scripts, with their letters from the commonest down.
_SCRIPT_PAGES = {
    "cp1251": _CYRILLIC,
    "koi8_r": _CYRILLIC,
    "cp866": _CYRILLIC,
    "mac_cyrillic": _CYRILLIC,
    "cp1253": "αοιετσνηρυκπμλςίάόέωδγήύχθφώβξζψ",
    "cp1255": "יוהלארתבמשנעםדקחפסןכגטצזךףץ",
    "cp1256": "اليمونرتبةعدسفهكقأحجشطصخإىزضذثغئءظآؤ",
}
#: A sign stands beside a number or a space. Against a letter, it is a letter misread.
_SIGNS = re.compile(r"(?<![^\W\d])[€£§№](?![^\W\d])")
_PUNCTUATION = re.compile(r"[°\u00a0–—’“”„«»]")

# What a character counts for in a reading's plausibility, where a sign or a language's letter is 1.
_PUNCTUATION_WORTH = 0.9
_ODD_CAPITAL_COST = 2
#: How much less than the commonest letter of a script its rarest counts for.
_RARE_LETTER_DISCOUNT = 0.7
#: A mix of western languages must fit a little better than any one language to be preferred.
_MIXED_LANGUAGES_WORTH = 0.95
#: Below this plausibility, the script is probably none of those listed.
_LEAST_SCRIPT_SCORE = 0.7
#: Shift JIS and Big5. The second byte of a character may be ASCII, so they can look like Latin.
_PAGES_LIKE_LATIN = ("cp932", "cp950")
#: The pages that charset-normalizer chooses among: Japanese, Chinese, Korean and Thai.
_ASIAN_PAGES = [*_PAGES_LIKE_LATIN, "euc_jp", "gb18030", "euc_kr", "cp874"]
#: Read in those pages, Latin words break into letters and wide characters. Real ones seldom do.
_MIXED_WORDS_SHARE = 0.5
#: From this plausibility in a western language, words such as `År` are not one wide character.
_SURELY_WESTERN_SCORE = 0.85
#: Characters that no text has, unlike a stray NUL from a database.
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")

#: Letters and bytes beyond ASCII. In Shift JIS and Big5, some punctuation may follow one of those.
_WORD = rb"(?:[\x80-\xff][@\[-`{-~]?|[A-Za-z])+"
#: A code page is judged by this many distinct words, from this many bytes at the file's start.
_SAMPLE_WORDS = 2000
_SAMPLE_BYTES = 4_000_000
#: The longest mean run of bytes beyond ASCII in Latin text. Accented Latin letters stand alone;
#: in other scripts, whole words are beyond ASCII.
_LONGEST_LATIN_RUN = 2.5
#: The share of lines that may pass for UTF-8 by chance. Short words in other scripts can, though
#: Latin code pages never do.
_CHANCE_UTF8_SHARE = 0.3
#: In UTF-16, every other byte of ASCII is zero. This share of the first bytes must be such zeros.
_UTF16_ZERO_SHARE = 0.25
_UTF16_SAMPLE_BYTES = 2000


def _plausibility(text: str, alphabet: str, rare_discount: float = 0.0) -> float:
    """The share of the characters beyond ASCII that are the alphabet's, less odd capitals.

    The worth of a letter falls along the alphabet, from 1 towards 1 − `rare_discount`.
    """
    beyond_ascii = [character for character in text if not character.isascii()]
    worth = {
        letter: 1 - rare_discount * rank / len(alphabet) for rank, letter in enumerate(alphabet)
    }
    score = sum(worth.get(character.lower()[0], 0.0) for character in beyond_ascii)
    score += len(_SIGNS.findall(text)) + _PUNCTUATION_WORTH * len(_PUNCTUATION.findall(text))
    odd_capitals = sum(
        before.islower() and after.isupper() and not (before + after).isascii()
        for before, after in pairwise(text)
    )
    return (score - _ODD_CAPITAL_COST * odd_capitals) / max(len(beyond_ascii), 1)


def _western_score(sample: bytes) -> float:
    """The sample's plausibility in cp1252, as a mix of names from all over western Europe."""
    return _plausibility(sample.decode("cp1252", "replace"), "".join(_WESTERN))


def _latin_page(sample: bytes) -> str:
    """The Latin code page in which the sample reads most like some language."""
    scores = {}
    for page, languages in _LATIN_PAGES.items():
        text = sample.decode(page, "replace")
        scores[page] = max(_plausibility(text, letters) for letters in languages)
    scores["cp1252"] = max(scores["cp1252"], _MIXED_LANGUAGES_WORTH * _western_score(sample))
    return max(scores, key=lambda page: scores[page])


def _script_page(sample: bytes) -> tuple[str, float]:
    """The likeliest code page of another alphabet, and the sample's plausibility in it."""
    scores = {
        page: _plausibility(sample.decode(page, "replace"), letters, _RARE_LETTER_DISCOUNT)
        for page, letters in _SCRIPT_PAGES.items()
    }
    best = max(scores, key=lambda page: scores[page])
    return best, scores[best]


def _has_wide_words(sample: bytes, page: str) -> bool:
    """Whether the sample is valid in a page, with most words in its wide characters alone."""
    try:
        words = re.findall(r"[^ |]+", sample.decode(page))  # a bar may be the file's separator
    except UnicodeDecodeError:
        return False
    mixed = [word for word in words if any(east_asian_width(sign) not in "WF" for sign in word)]
    return len(mixed) < _MIXED_WORDS_SHARE * len(words)


def _asian_page(content: bytes, otherwise: str) -> str:
    """The page that charset-normalizer finds. It warns unless the letters show a language."""
    from charset_normalizer import from_bytes

    guess = from_bytes(content, cp_isolation=_ASIAN_PAGES).best()
    page = guess.encoding if guess else otherwise
    if not (guess and guess.coherence):
        warn(f"The file is read as {page}, by a guess. If its words look wrong, name `encoding`.")
    return page


def _code_page(content: bytes) -> str:
    """The likeliest encoding of text that is not Unicode."""
    words = dict.fromkeys(re.findall(_WORD, content[:_SAMPLE_BYTES]))
    beyond_ascii = [word for word in words if not word.isascii()]
    sample = b" ".join(beyond_ascii[:_SAMPLE_WORDS])
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) > _LONGEST_LATIN_RUN * len(runs):
        page, plausibility = _script_page(sample)
        return page if plausibility >= _LEAST_SCRIPT_SCORE else _asian_page(content, page)
    for page in _PAGES_LIKE_LATIN:
        if _has_wide_words(sample, page) and _western_score(sample) < _SURELY_WESTERN_SCORE:
            return _asian_page(content, page)
    return _latin_page(sample)


def _is_utf8(line: bytes) -> bool:
    try:
        line.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _decode_code_page(content: bytes) -> str:
    """The text of a file that is not UTF-8 as a whole, though some of its lines may be."""
    lines = content.splitlines(keepends=True)
    utf8_lines = []
    other_lines = []
    for position, line in enumerate(lines):
        if line.isascii():
            continue
        if _is_utf8(line):
            utf8_lines.append(position)
        else:
            other_lines.append(position)

    page = _code_page(b"".join(lines[position] for position in other_lines))
    chance_share = 0 if page in _LATIN_PAGES else _CHANCE_UTF8_SHARE
    if len(utf8_lines) <= chance_share * (len(utf8_lines) + len(other_lines)):
        return content.decode(page)

    minority = utf8_lines if len(utf8_lines) < len(other_lines) else other_lines
    warn(
        f"The file mixes UTF-8 with {page}, as from line {minority[0] + 1}. Each line was read in "
        "its own encoding."
    )
    in_page = set(other_lines)
    return "".join(
        line.decode(page if position in in_page else "utf-8") for position, line in enumerate(lines)
    )


def _wide_encoding(content: bytes) -> str | None:
    """The form of UTF-16 or UTF-32 that a file's first bytes show, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:_UTF16_SAMPLE_BYTES]
    excess_of_second = head[1::2].count(0) - head[::2].count(0)
    if abs(excess_of_second) <= _UTF16_ZERO_SHARE * len(head):
        return None
    return "utf-16-le" if excess_of_second > 0 else "utf-16-be"


def _decode_unknown(content: bytes) -> str:
    """The text of a file whose encoding is not given."""
    wide = _wide_encoding(content)
    if wide:
        return content.decode(wide)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return _decode_code_page(content.removeprefix(codecs.BOM_UTF8))


def decode(content: bytes, encoding: str | None) -> str:
    """A file's text, without any byte order mark. An `encoding` of `None` is worked out."""
    try:
        text = content.decode(encoding) if encoding else _decode_unknown(content)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"its text cannot be decoded ({error}). Name its `encoding`.") from None
    if "\0" in text:
        _check_nul(text)
    return text.lstrip("\ufeff")


def _check_nul(text: str) -> None:
    """Refuse a file that is no text. Warn of one that is, since a NUL may stand for lost bytes."""
    line = len(text[: text.index("\0") + 1].splitlines())
    if line == 1 or _BINARY.search(text):
        raise DataError("it is not CSV, Excel or Parquet. If it is text, name its `encoding`.")
    warn(
        f"The file has {text.count('\0'):,} NUL characters, from line {line}. Those at the ends of "
        "a cell are left out. Check that the file is not damaged."
    )
