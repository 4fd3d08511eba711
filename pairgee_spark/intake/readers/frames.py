"""Tables that are already on the driver: pandas DataFrames and small workbooks."""

import dataclasses
import io
import threading
import zipfile
from collections.abc import Sequence
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from pairgee_spark.config.inputs import Source
from pairgee_spark.errors import DataError, suggestion
from pairgee_spark.intake.readers.dialect import SAMPLE_ROWS, fold, header_row
from pairgee_spark.intake.readers.formats import block_of
from pairgee_spark.intake.table import Table
from pairgee_spark.locations import files

MAX_WORKBOOK_BYTES = 50 * 2**20
_ARROW_LOCK = threading.Lock()
"""pyarrow 14 can fail when two threads make its first conversion from pandas."""
_PANDAS_KINDS = {
    "floating": "DOUBLE",
    "boolean": "BOOLEAN",
    "categorical": "categorical",
    "decimal": "numeric",
    "mixed-integer-float": "numeric",
}


def open_pandas(spark: SparkSession, name: str, source: Source) -> Table:
    """The columns cross to Spark as text, which no version, time zone or Arrow setting alters."""
    data = source.data
    levels = [level for level in data.index.names if level and level not in data.columns]
    data = data.reset_index(levels) if levels else data
    names = [str(title) for title in data.columns]
    texts, casts, declared = [], [], {*map(fold, source.categorical + source.numeric)}
    for i, title in enumerate(names):
        text, kind = _as_text(data.iloc[:, i])
        texts.append(text)
        if kind in ("categorical", "numeric"):
            if fold(title) not in declared:
                lists: dict[str, Any] = {kind: (*getattr(source, kind), title)}
                source = dataclasses.replace(source, **lists)
            kind = "STRING"
        casts.append(f"CAST(nullif(c{i}, '') AS {kind}) AS c{i}")
    return Table(
        name,
        source,
        _text_frame(spark, texts).selectExpr(*casts),
        names,
        {"format": "pandas"},
        samples={f"c{i}": list(text[:SAMPLE_ROWS]) for i, text in enumerate(texts)},
        sampled_whole=len(data) <= SAMPLE_ROWS,
    )


def _as_text(column: pd.Series) -> tuple[np.ndarray, str]:
    """A column as text, empty where missing, and its Spark type, or how to read it as text."""
    present = column.notna().to_numpy()
    values = column[present]
    text = np.full(len(column), "", dtype=object)
    if pd.api.types.is_datetime64_any_dtype(values.dtype):
        text[present], kind = _timestamps(values)
        return text, kind
    text[present] = values.astype(str).to_numpy(dtype=object)
    inferred = pd.api.types.infer_dtype(values)
    if inferred == "integer" and (values.empty or int(values.max()) < 2**63):
        return text, "BIGINT"
    if inferred == "floating" and str(values.dtype).lower() == "float32":
        return text, "FLOAT"
    return text, _PANDAS_KINDS.get(inferred, "STRING")


def _timestamps(values: pd.Series) -> tuple[np.ndarray, str]:
    """pandas has no type for dates, so a naive column that is always at midnight holds dates."""
    aware = values.dt.tz is not None
    moments = (values.dt.tz_convert(None) if aware else values).to_numpy(dtype="datetime64[us]")
    if aware:
        return np.datetime_as_string(moments, timezone="UTC"), "TIMESTAMP"
    days = moments.astype("datetime64[D]")
    if (days == moments).all():
        return np.datetime_as_string(days), "DATE"
    return np.datetime_as_string(moments), "TIMESTAMP_NTZ"


def _text_frame(spark: SparkSession, columns: Sequence[Any]) -> DataFrame:
    schema = ", ".join(f"c{i} STRING" for i in range(len(columns)))
    data = pd.DataFrame({f"c{i}": cells for i, cells in enumerate(columns)}, dtype=object)
    with _ARROW_LOCK:
        return spark.createDataFrame(data if len(data) else [], schema)


def read_workbook(path: str, source: Source, block: str) -> tuple[list[str], list[list[str]]]:
    """The header and the columns of one sheet, as text."""
    import openpyxl

    content = files.read_bytes(path, MAX_WORKBOOK_BYTES + 1)
    if len(content) > MAX_WORKBOOK_BYTES:
        raise DataError(f"{block}.path: a workbook may have 50 MB at most. Save {path} as CSV.")
    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError):
        raise DataError(
            f"{block}.path: {path} is damaged, has a password or is no .xlsx file. Save it again."
        ) from None
    if source.sheet not in book.sheetnames and (source.sheet or len(book.sheetnames) > 1):
        hint = suggestion(source.sheet or "", book.sheetnames)
        raise DataError(f"{block}.sheet: name one of the sheets of {path}. {hint}")
    sheet = book[source.sheet or book.sheetnames[0]]
    sheet.reset_dimensions()
    rows = [row for row in sheet.iter_rows(values_only=True) if any(c is not None for c in row)]
    if not rows:
        raise DataError(f"{block}.path: the sheet '{sheet.title}' of {path} is empty.")
    width = max(map(len, rows))
    rows = [[*row, *[None] * (width - len(row))] for row in rows]
    at = header_row([_cells(row) for row in rows[:50]], [source.id, *source.time_columns])
    return _cells(rows[at]), [_cells([row[i] for row in rows[at + 1 :]]) for i in range(width)]


def _cells(values: Sequence[Any]) -> list[str]:
    moments = [value for value in values if isinstance(value, datetime)]
    if all(moment.time() == time() for moment in moments):
        values = [value.date() if isinstance(value, datetime) else value for value in values]
    # A spreadsheet keeps 15 digits. The notation marks longer numbers as unfit for ids.
    values = [f"{v:.15E}" if isinstance(v, int | float) and abs(v) >= 1e15 else v for v in values]
    return ["" if value is None else str(value).strip() for value in values]


def open_workbook(spark: SparkSession, name: str, source: Source, paths: Sequence[str]) -> Table:
    block = block_of(name)
    if len(paths) > 1:
        raise DataError(f"{block}.path: it matches {len(paths)} workbooks. Name one, or use CSV.")
    header, columns = read_workbook(paths[0], source, block)
    return Table(
        name,
        source,
        _text_frame(spark, columns).selectExpr("*", "false AS _blank", "false AS _ragged"),
        header,
        {},
        untyped=True,
        samples={f"c{i}": cells[:SAMPLE_ROWS] for i, cells in enumerate(columns)},
        sampled_whole=len(columns[0]) <= SAMPLE_ROWS,
    )
