"""A tariff's files: JSON, a workbook, or SQL, by the name's ending."""

import json
from pathlib import Path

from bayesmoe.data.files.atomic import PathLike, atomically
from bayesmoe.errors import DataError, ModelError
from bayesmoe.tariffs import files
from bayesmoe.tariffs.files import AnyContents


def require_tariff_format(path: PathLike) -> None:
    """Refuse a file name whose ending is not one that a tariff can be saved under."""
    if Path(path).suffix.lower() not in (".json", ".xlsx", ".sql"):
        raise DataError(f"Cannot write {path}: end a tariff's name in .json, .xlsx or .sql.")


def write(contents: AnyContents, path: PathLike, table: str, dialect: str) -> None:
    """See `Tariff.save`. SQL and workbooks need libraries that are slow to import."""
    require_tariff_format(path)
    with atomically(path) as partial:
        ending = partial.suffix.lower()
        if ending == ".json":
            partial.write_text(json.dumps(files.to_plain(contents), indent=1), "utf-8")
        elif ending == ".sql":
            from bayesmoe.tariffs.sql.dialects import dialect_named
            from bayesmoe.tariffs.sql.query import select

            query = select(contents.schedule, table, dialect)
            partial.write_text(query + "\n", dialect_named(dialect).encoding, newline="")
        else:
            from bayesmoe.tariffs.workbook import writing

            writing.write(contents, partial)


def read(path: PathLike) -> AnyContents:
    """See `Tariff.load`."""
    if not Path(path).is_file():
        raise DataError(f"Cannot read {path}: there is no such file.")
    content = Path(path).read_bytes()
    try:
        if content.startswith(b"PK"):  # a workbook is a zip archive
            from bayesmoe.tariffs.workbook import reading

            return reading.read(content)
        return files.from_plain(json.loads(content))
    except ModelError as error:
        raise ModelError(f"Cannot load {path}. {error}") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ModelError(
            f"{path} is cut off, damaged, or not a bayesmoe tariff ({error})."
        ) from None
