"""Read a data frame that R saved with saveRDS() or save(), on the driver.

The package rdata parses the file, and runs nothing that it holds. Each column's class is
interpreted here, so that an unused column of an unknown class does no harm.
"""

import bz2
import dataclasses
import gzip
import io
import lzma
from typing import Any

import numpy as np
import pandas as pd

from pairgee_spark.config.inputs import Source
from pairgee_spark.errors import DataError, suggestion
from pairgee_spark.intake.readers import limits
from pairgee_spark.intake.readers.formats import optional_reader
from pairgee_spark.intake.readers.frames import (
    DURATION,
    DriverTable,
    TextColumn,
    as_text,
    from_seconds,
)
from pairgee_spark.intake.readers.statistical import code_labels

RObject = Any
"""A node of rdata's tree: `info.type`, `value`, `attributes` and `tag`."""
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_LATIN1 = 1 << 2
_PLAIN = {"AsIs", "labelled", "haven_labelled", "numeric", "integer", "character", "logical"}


def data_frames(path: str, block: str) -> dict[str, RObject]:
    """The data frames in a file by their names. That of saveRDS() has the name ""."""
    rdata = optional_reader("rdata", path, block)
    content = limits.read_whole(path, block, limits.MAX_R_UNPACKED, "an R file")
    try:
        if unpack := _UNPACKERS.get(content[:2]):
            content = unpack(io.BytesIO(content)).read(limits.MAX_R_UNPACKED + 1)
        if len(content) > limits.MAX_R_UNPACKED:
            most = limits.size_text(limits.MAX_R_UNPACKED)
            raise limits.too_large(path, block, f"an R file may unpack to {most} at most")
        is_workspace = content.startswith(b"RD")
        top = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds").object
    except DataError:
        raise
    except Exception:  # the parser has no error of its own
        raise DataError(
            f"{block}.path: {path} is damaged, or holds more than plain data. In R, save the "
            "table alone with saveRDS(as.data.frame(x), file)."
        ) from None
    objects = _pairs(top) if is_workspace else {"": top}
    frames = {name: item for name, item in objects.items() if "data.frame" in _classes(item)}
    if not frames:
        raise DataError(
            f"{block}.path: {path} holds no data frame. In R, save the table with "
            "saveRDS(as.data.frame(x), file)."
        )
    return frames


def read_r(path: str, source: Source, block: str) -> DriverTable:
    frames = data_frames(path, block)
    if source.sheet not in frames and (source.sheet or len(frames) > 1) and "" not in frames:
        hint = suggestion(source.sheet or "", frames)
        raise DataError(f"{block}.sheet: name one of the data frames in {path}. {hint}")
    frame = frames.get(source.sheet or "") or next(iter(frames.values()))
    attributes = _pairs(frame.attributes)
    numbering = attributes["row.names"].value
    is_compact = len(numbering) == 2 and np.ma.is_masked(numbering[0])  # c(NA, -rows)
    rows = abs(int(numbering[1])) if is_compact else len(numbering)
    encoding = source.encoding or "utf-8"
    names = [name or "" for name in _values(attributes["names"], encoding)]
    return DriverTable(names, lambda i: _column(frame.value[i], rows, encoding))


def _column(vector: RObject, rows: int, encoding: str) -> TextColumn:
    classes = _classes(vector)
    if not _is_atomic(vector) or len(vector.value) != rows:
        return TextColumn.unusable(rows, f"R's {(classes or ['list or matrix'])[0]}")
    nodes = {name: node for name, node in _pairs(vector.attributes).items() if _is_atomic(node)}
    said = {name: _values(node, encoding) for name, node in nodes.items()}
    column = _converted(_values(vector, encoding), classes, said)
    labels = {}
    if "labels" in nodes and (words := _pairs(nodes["labels"].attributes).get("names")):
        labels = code_labels(dict(zip(said["labels"], _values(words, encoding), strict=True)))
    label = next((str(text) for text in said.get("label", ()) if text), None)
    declared = dataclasses.replace(column.declared, label=label, value_labels=labels)
    return dataclasses.replace(column, declared=declared)


def _converted(values: pd.Series, classes: list[str], said: dict[str, pd.Series]) -> TextColumn:
    """`said` holds the column's attributes."""
    if "factor" in classes:
        levels = said["levels"]
        codes = values.fillna(0).to_numpy(dtype=int) - 1
        labels = levels.reindex(codes).to_numpy()  # a level may itself be NA
        return as_text(
            pd.Series(pd.Categorical(labels, levels.dropna().unique(), "ordered" in classes))
        )
    if "integer64" in classes:
        whole = values.to_numpy(dtype=np.float64).view(np.int64)
        return as_text(pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)))
    if values.dtype == float:
        values = values.mask(values.isna())  # R's NA is a NaN on which arithmetic warns
    if {"Date", "POSIXct", "difftime"} & set(classes) and values.dtype != object:
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        if "difftime" in classes:
            return from_seconds(numbers * _SECONDS[said["units"][0]], DURATION)
        if "Date" in classes:
            return from_seconds(numbers * 86400, "DATE")
        return from_seconds(numbers, "TIMESTAMP")
    if classes and not _PLAIN & set(classes):  # its numbers may count anything, as yearmon's do
        return TextColumn.unusable(len(values), f"R's {classes[0]}")
    if "na_values" in said:
        values = values.mask(values.isin(list(said["na_values"])))
    if "na_range" in said:
        values = values.mask(values.between(*said["na_range"]).fillna(False))
    return as_text(values)


def _is_atomic(node: RObject) -> bool:
    return node.info.type.name in ("LGL", "INT", "REAL", "STR")


def _values(vector: RObject, encoding: str = "utf-8") -> pd.Series:
    kind = vector.info.type.name
    if kind == "STR":
        return pd.Series([_text(cell, encoding) for cell in vector.value], dtype=object)
    data, missing = np.ma.getdata(vector.value), np.ma.getmaskarray(vector.value)
    if kind == "REAL":
        return pd.Series(data.astype(np.float64))
    if kind == "LGL":
        return pd.Series(pd.arrays.BooleanArray(data.astype(bool), missing))
    return pd.Series(pd.arrays.IntegerArray(data.astype(np.int64), missing))


def _text(cell: RObject, encoding: str = "utf-8") -> str | None:
    if cell.value is None:
        return None
    return cell.value.decode("cp1252" if cell.info.gp & _LATIN1 else encoding, "replace")


def _pairs(node: RObject) -> dict[str, RObject]:
    """The named items of a pairlist, which is how R holds attributes and workspaces."""
    items = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        items[_text(symbol.value) or ""], node = node.value
    return items


def _classes(node: RObject) -> list[str]:
    classes = _pairs(node.attributes).get("class")
    return [] if classes is None else list(_values(classes))
