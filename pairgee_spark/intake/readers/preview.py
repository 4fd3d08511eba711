"""The first rows of a table as text, read without starting Spark."""

import pyarrow.parquet as pq

from pairgee_spark.config.inputs import Source
from pairgee_spark.intake.parsing import cells
from pairgee_spark.intake.readers import formats
from pairgee_spark.intake.readers.delimited import sniff_file
from pairgee_spark.intake.readers.dialect import SAMPLE_ROWS
from pairgee_spark.intake.readers.frames import read_workbook
from pairgee_spark.intake.readers.parquet import parquet_errors
from pairgee_spark.locations import files


def preview(location: str, block: str) -> dict[str, list[str]]:
    """Each named column, with its first values that are not missing."""
    source = Source(path=location, id="id")
    kind, found = formats.data_files(source, block)
    path = found[0].path
    if kind == "xlsx":
        names, columns = read_workbook(path, source, block)
    elif kind == "csv":
        dialect, rows, _ = sniff_file(path, source, block)
        names = list(dialect.header)
        columns = [[row[i] for row in rows if i < len(row)] for i in range(len(names))]
    else:
        with parquet_errors(path, block), files.open_input(path) as stream:
            file = pq.ParquetFile(stream)
            names, batch = file.schema_arrow.names, next(file.iter_batches(SAMPLE_ROWS), None)
        columns = [list(map(str, batch[name].to_pylist())) if batch else [] for name in names]
    return {
        name: [cell for cell in column[:SAMPLE_ROWS] if cell not in cells.NO_QUANTITY]
        for name, column in zip(names, columns, strict=True)
        if name
    }
