"""A formula's text as Python's syntax tree, and back. Any column may be named, in backticks."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Mapping

#: Quoted text, or a column's name in backticks.
QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""")
#: Quoted text, or an identifier that is not called.
_QUOTED_OR_IDENTIFIER = re.compile(rf"{QUOTED.pattern}|[^\W\d]\w*(?![\w(])")


def _is_identifier(word: str) -> bool:
    return word.isidentifier() and not keyword.iskeyword(word)


def written(name: str) -> str:
    """A column's name as a formula spells it: in backticks, unless it is an identifier."""
    return name if _is_identifier(name) else f"`{name}`"


def function_of(node: ast.AST) -> str:
    """The name of the function that a node calls. It is empty if the node is no call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _alias_for(column: str, aliases: Mapping[str, str], bare_words: set[str]) -> str:
    """An identifier like the column's name, which stands for nothing else in the text."""
    alias = "".join(letter if f"_{letter}".isidentifier() else "_" for letter in column)
    if not _is_identifier(alias):
        alias = f"_{alias}"
    while aliases.get(alias, column) != column or (alias in bare_words and alias != column):
        alias += "_"
    return alias


def _unreadable(text: str, bare_words: set[str]) -> ValueError:
    """The error for text that Python cannot parse."""
    keywords = sorted(filter(keyword.iskeyword, bare_words))
    hint = f"write a column such as {keywords[0]} in backticks" if keywords else "it is malformed"
    return ValueError(f"{text!r} cannot be read: {hint}")


def syntax_tree(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Python's tree of `text`, and the column for each identifier that replaced backticks."""
    aliases: dict[str, str] = {}
    bare_words = set(re.findall(r"\w+", QUOTED.sub("", text)))

    def without_backticks(match: re.Match[str]) -> str:
        quoted = match[0]
        if not quoted.startswith("`"):
            return quoted
        column = quoted[1:-1]
        alias = _alias_for(column, aliases, bare_words)
        aliases[alias] = column
        return f" {alias} "

    source = QUOTED.sub(without_backticks, text).strip()
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError:
        raise _unreadable(text, bare_words) from None
    # Python folds some letters in identifiers, such as the º of nº, but columns keep theirs.
    for word in filter(_is_identifier, [*bare_words, *aliases]):
        folded = unicodedata.normalize("NFKC", word)
        if folded != word:
            aliases[folded] = aliases.get(word, word)
    return tree, aliases


def source_of(node: ast.AST, aliases: Mapping[str, str]) -> str:
    """The text of any node of a `syntax_tree`, with the columns' names in place of `aliases`."""

    def restored(match: re.Match[str]) -> str:
        word = match[0]
        return written(aliases[word]) if word in aliases else word

    return _QUOTED_OR_IDENTIFIER.sub(restored, ast.unparse(node))
