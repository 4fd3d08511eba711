"""Read a sheet of an .xlsx workbook on the driver, every cell as text."""

import io
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time
from typing import Any
from xml.etree.ElementTree import ParseError

from pyspark.sql import SparkSession

from pairgee_spark.config.inputs import Source
from pairgee_spark.errors import DataError, suggestion
from pairgee_spark.intake.readers import limits
from pairgee_spark.intake.readers.dialect import SAMPLE_ROWS, header_row
from pairgee_spark.intake.readers.formats import block_of
from pairgee_spark.intake.readers.frames import text_frame
from pairgee_spark.intake.readers.selection import Selection
from pairgee_spark.intake.table import Table


def open_workbook(
    spark: SparkSession, name: str, source: Source, path: str, selection: Selection
) -> Table:
    header, columns = read_sheet(path, source, block_of(name))
    cells = {f"c{i}": columns[i] for i in selection.places(header)}
    return Table(
        name,
        source,
        text_frame(spark, cells).selectExpr("*", "false AS _blank", "false AS _ragged"),
        header,
        {},
        untyped=True,
        samples={column: texts[:SAMPLE_ROWS] for column, texts in cells.items()},
        sampled_whole=len(columns[0]) <= SAMPLE_ROWS,
    )


def sheet_names(path: str, block: str) -> list[str]:
    with _workbook(path, block) as book:
        return [sheet.title for sheet in book.worksheets]


def read_sheet(path: str, source: Source, block: str) -> tuple[list[str], list[list[str]]]:
    """The header and the columns of one sheet, as text."""
    with _workbook(path, block) as book:
        if source.sheet not in book.sheetnames and (source.sheet or len(book.sheetnames) > 1):
            hint = suggestion(source.sheet or "", book.sheetnames)
            raise DataError(f"{block}.sheet: name one of the sheets of {path}. {hint}")
        sheet = book[source.sheet or book.sheetnames[0]]
        sheet.reset_dimensions()
        rows, width = [], 0
        for row in sheet.iter_rows(values_only=True):
            if row.count(None) < len(row):
                rows.append(row)
                width = max(width, len(row))
            if len(rows) * width > limits.MAX_WORKBOOK_CELLS:
                limit = f"a sheet may span {limits.MAX_WORKBOOK_CELLS:,} cells at most"
                raise limits.too_large(path, block, limit)
    if not rows:
        raise DataError(f"{block}.path: the sheet '{sheet.title}' of {path} is empty.")
    rows = [[*row, *[None] * (width - len(row))] for row in rows]
    at = header_row([_cells(row) for row in rows[:50]], [source.id, *source.time_columns])
    return _cells(rows[at]), [_cells([row[i] for row in rows[at + 1 :]]) for i in range(width)]


@contextmanager
def _workbook(path: str, block: str) -> Iterator[Any]:
    import openpyxl

    content = io.BytesIO(limits.read_whole(path, block, limits.MAX_WORKBOOK, "a workbook"))
    try:
        parts = zipfile.ZipFile(content).infolist()
        if sum(part.file_size for part in parts) > limits.MAX_WORKBOOK_UNPACKED:
            most = limits.size_text(limits.MAX_WORKBOOK_UNPACKED)
            raise limits.too_large(path, block, f"a workbook may unpack to {most} at most")
        yield openpyxl.load_workbook(content, read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, ParseError, *limits.UNPACKING_ERRORS):
        raise DataError(
            f"{block}.path: {path} is damaged, has a password or is no .xlsx file. Save it again."
        ) from None


def _cells(values: Sequence[Any]) -> list[str]:
    moments = [value for value in values if isinstance(value, datetime)]
    if all(moment.time() == time() for moment in moments):
        values = [value.date() if isinstance(value, datetime) else value for value in values]
    # A spreadsheet keeps 15 digits. The notation marks longer numbers as unfit for ids.
    values = [f"{v:.15E}" if isinstance(v, int | float) and abs(v) >= 1e15 else v for v in values]
    return ["" if value is None else str(value).strip() for value in values]
