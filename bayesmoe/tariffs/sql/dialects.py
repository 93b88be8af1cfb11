"""How each database reads a column as text, as a number, or as a date. sqlglot does the quoting."""

from dataclasses import dataclass

from sqlglot import exp

from bayesmoe.data.columns.dates import DAYS_PER_YEAR, YEAR
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.tariffs.translation import Language

_OTHER_NAMES = {
    "postgresql": "postgres",
    "sqlserver": "tsql",
    "sql server": "tsql",
    "mssql": "tsql",
}
_OTHER_BLANKS = (9, 10, 13, 160)  # the tab, the line ends, and the space that does not break
_SECONDS = f"{YEAR.total_seconds()}e0"  # in a year
_DAYS = f"{DAYS_PER_YEAR}e0"
#: DuckDB holds a long duration as months of 30 days, but its EPOCH takes twelve for a whole year.
_DAYS_IN_PARTS = {
    "year": "360",
    "month": "30",
    "day": "1",
    "hour": "1e0 / 24",
    "minute": "1e0 / 1440",
}
_DAYS_OF_INTERVAL = " + ".join(
    f"DATE_PART('{part}', TRY_CAST({{0}} AS INTERVAL)) * {days}"
    for part, days in _DAYS_IN_PARTS.items()
)


@dataclass(frozen=True)
class Dialect(Language):
    """One database's spellings. In each, `{0}` stands for a column.

    Attributes:
        name: sqlglot's name for it.
        text: The column as text, which compares letter by letter.
        values: By a column's kind, its number, which for a date or a duration is in years.
        is_number: Whether a column of numbers can be read as one without an error.
        is_missing: Whether a column of numbers holds none.
        character: The function that gives a character by its code.
        without_zeros: Text without its leading zeros.
        text_prefix: What stands before a constant of text, to make it Unicode.
        text_end: What follows text on both sides of a comparison.
        names_values: Whether a table of `VALUES` may name its columns.
        encoding: That of a file of its SQL.
    """

    name: str
    text: str
    values: dict[str, str]
    is_number: str
    is_missing: str = "{0} IS NULL"
    character: str = "CHR"
    without_zeros: str = "LTRIM({0}, '0')"
    text_prefix: str = ""
    text_end: str = ""
    names_values: bool = True
    logarithm: str = "LN"
    nothing: str = "NULL"
    encoding: str = "utf-8"

    def number(self, value: float) -> str:
        """With an exponent, so that no database takes it for a decimal of fixed precision."""
        text = repr(float(value))
        text = text if "e" in text else f"{text}e0"
        return f"({text})" if value < 0 else text

    def choice(self, condition: str, if_true: str, otherwise: str) -> str:
        return f"CASE WHEN {condition} THEN {if_true} ELSE {otherwise} END"

    def floor(self, value: str) -> str:
        return f"FLOOR({value})"

    def loosened(self, text: str, marks_blanks: bool) -> str:
        """The `loose_spelling` of some `text`. Unless it `marks_blanks`, they give what 0 does."""
        compact = f"LOWER({text})"
        for blank in ("' '", *(f"{self.character}({code})" for code in _OTHER_BLANKS)):
            compact = f"REPLACE({compact}, {blank}, '')"
        loose = self.without_zeros.format(compact)
        if marks_blanks:
            return self.choice(f"{compact} = {self.literal('')}", self.literal(" "), loose)
        return loose

    def identifier(self, name: str) -> str:
        """The name of a column or of a table, quoted."""
        return exp.to_identifier(_without_nul(name), quoted=True).sql(self.name)

    def literal(self, text: str) -> str:
        """Text as a constant, to compare with a column's `text`."""
        quoted = exp.Literal.string(_without_nul(text) + self.text_end).sql(self.name)
        return self.text_prefix + quoted


def _without_nul(text: str) -> str:
    if "\0" in text:
        raise ModelError(f"SQL cannot hold {text!r}, which has a NUL character. Rename it.")
    return text


def _with_truth(number: str, text: str) -> str:
    """A spelling of a number that also takes `true` for 1, and `false` for 0."""
    return f"CASE LOWER({text}) WHEN 'true' THEN 1 WHEN 'false' THEN 0 ELSE {number} END"


_DIALECTS = {
    "sqlite": Dialect(
        "sqlite",
        text="CAST({0} AS TEXT) COLLATE BINARY",
        values={
            "number": "CAST({0} AS REAL)",
            "flag": _with_truth("CAST({0} AS REAL)", "{0}"),
            "date": f"(1970 + (JULIANDAY({{0}}) - 2440587.5) / {_DAYS})",  # 1970's Julian day
            "duration": f"(CAST({{0}} AS REAL) / {_DAYS})",
        },
        is_number="CAST({0} AS REAL) = {0}",  # text is converted for this only if it is a number
        character="CHAR",
        names_values=False,
    ),
    "duckdb": Dialect(
        "duckdb",
        text="CAST({0} AS TEXT)",
        values={
            "number": "TRY_CAST({0} AS DOUBLE)",
            "flag": _with_truth("TRY_CAST({0} AS DOUBLE)", "CAST({0} AS TEXT)"),
            "date": f"(1970 + EPOCH(TRY_CAST({{0}} AS TIMESTAMP)) / {_SECONDS})",
            "duration": f"(({_DAYS_OF_INTERVAL}) / {_DAYS})",
        },
        is_number="TRY_CAST({0} AS DOUBLE) IS NOT NULL",
        is_missing="({0} IS NULL OR CAST({0} AS TEXT) IN ('nan', '-nan'))",
    ),
    "postgres": Dialect(
        "postgres",
        text="CAST({0} AS TEXT)",
        values={
            "number": "CAST({0} AS FLOAT8)",
            "flag": _with_truth("CAST(CAST({0} AS TEXT) AS FLOAT8)", "CAST({0} AS TEXT)"),
            "date": f"(1970 + DATE_PART('epoch', CAST({{0}} AS TIMESTAMP)) / {_SECONDS})",
            "duration": f"(DATE_PART('epoch', CAST({{0}} AS INTERVAL)) / {_SECONDS})",
        },
        is_number="CAST({0} AS TEXT) ~ '^ *[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)? *$'",
        is_missing="({0} IS NULL OR CAST({0} AS TEXT) = 'NaN')",
    ),
    "tsql": Dialect(
        "tsql",
        # SQL Server ignores spaces at the end of text, so a bar follows it.
        text="(CAST({0} AS NVARCHAR(4000)) + N'|') COLLATE Latin1_General_BIN2",
        values={
            "number": "TRY_CAST({0} AS FLOAT)",
            "flag": _with_truth("TRY_CAST({0} AS FLOAT)", "CAST({0} AS NVARCHAR(50))"),
            "date": "(1970 + DATEDIFF_BIG(SECOND, '19700101', TRY_CAST({0} AS DATETIME2))"
            f" / {_SECONDS})",
            "duration": f"(TRY_CAST({{0}} AS FLOAT) / {_DAYS})",
        },
        # It would read empty text as 0.
        is_number="(TRY_CAST({0} AS FLOAT) IS NOT NULL AND CAST({0} AS NVARCHAR(50)) <> N'')",
        character="NCHAR",
        without_zeros="SUBSTRING({0}, PATINDEX('%[^0]%', {0}), 4000)",
        text_prefix="N",
        text_end="|",
        logarithm="LOG",
        encoding="utf-8-sig",  # without its mark, sqlcmd reads a file in the local code page
    ),
}


def dialect_named(name: str) -> Dialect:
    spelt = str(name).lower()
    spelt = _OTHER_NAMES.get(spelt, spelt)
    require_choice("dialect", spelt, _DIALECTS)
    return _DIALECTS[spelt]
