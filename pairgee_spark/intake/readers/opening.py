"""Open a source as a `Table`, without scanning it."""

import os

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from pairgee_spark.config.inputs import Source
from pairgee_spark.errors import ConfigError, DataError
from pairgee_spark.intake.readers import formats
from pairgee_spark.intake.readers.delimited import open_delimited
from pairgee_spark.intake.readers.frames import open_pandas, open_workbook
from pairgee_spark.intake.readers.parquet import first_numbers, read_parquet
from pairgee_spark.intake.table import Table, positional, reading_errors
from pairgee_spark.storage.delta import read_pinned


def open_table(spark: SparkSession, name: str, source: Source) -> Table:
    block = formats.block_of(name)
    with reading_errors(name):
        if source.data is None and (source.table is not None or formats.is_delta(source)):
            return _open_pinned(spark, name, source)
        if source.version is not None:
            raise ConfigError(f"{block}.version: only a Delta table has versions. Remove it.")
        if source.data is None:
            return _open_files(spark, name, source)
        if isinstance(source.data, pd.DataFrame):
            return open_pandas(spark, name, source)
        if not hasattr(source.data, "selectExpr"):
            kind = type(source.data).__name__
            raise ConfigError(f"{block}.data: expected a Spark or pandas DataFrame, not {kind}.")
        return _typed(name, source, source.data, {"format": "dataframe"})


def _typed(name: str, source: Source, frame: DataFrame, version: dict) -> Table:
    return Table(name, source, positional(frame), frame.columns, version)


def _open_pinned(spark: SparkSession, name: str, source: Source) -> Table:
    frame, identity = read_pinned(
        spark, path=source.path, table=source.table, version=source.version
    )
    version = {"location": source.path or source.table, "format": "delta" if identity else "table"}
    table = _typed(name, source, frame, version | (identity or {}))
    table.identity, table.rereadable = identity, identity is not None
    return table


def _open_files(spark: SparkSession, name: str, source: Source) -> Table:
    block = formats.block_of(name)
    kind, found = formats.data_files(source, block)
    paths = [file.path for file in found if file.size] or [found[0].path]
    if kind != "xlsx" and any(os.path.basename(path).startswith(("_", ".")) for path in paths):
        raise DataError(
            f"{block}.path: Spark skips files whose names start with _ or '.'. Rename it."
        )
    if kind == "parquet":
        frame, is_native = read_parquet(spark, str(source.path), paths, block)
        table = _typed(name, source, frame, {})
        table.rereadable = is_native
        times = first_numbers(paths, source.time_columns, block)
        table.samples = {table.column(title): cells for title, cells in times.items()}
    else:
        table = (open_workbook if kind == "xlsx" else open_delimited)(spark, name, source, paths)
    table.identity = [(file.path, file.size, file.mtime) for file in found]
    table.version = {
        "location": source.path,
        "format": kind,
        "files": len(found),
        "bytes": sum(file.size for file in found),
        "modified": max(file.mtime for file in found),
    } | table.version
    return table
