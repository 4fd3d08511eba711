"""A table as Python tasks get it: from Spark, or straight from its Parquet files.

Spark's Parquet writer and its conversion to Arrow work a row at a time, and cost several times
what Arrow's own do. So where tasks are sure to share a disk with the table, they open its files,
the parts, themselves. Spark still schedules the tasks and does every shuffle.
"""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

from pairgee_spark.stats.sums import run_starts

Batches = Iterable[pa.RecordBatch]
_MOST_ROWS = 131_072
_CELLS_PER_BATCH = 2_000_000
WIDE = 256
"""Row groups shrink no further beyond this many columns, or their metadata would swamp them."""


@dataclass(frozen=True)
class Parts:
    frame: DataFrame
    paths: Sequence[str] = ()
    """The files of `frame`, each of whole subjects. Empty where tasks may not open them."""

    def map(
        self, columns: Sequence[str], function: Callable[[Batches], Batches], schema: str
    ) -> DataFrame:
        """`mapInArrow` over these columns."""
        if not self.paths:
            return self.frame.select(*columns).mapInArrow(function, schema)  # type: ignore
        return self.each(
            lambda own: function(chain.from_iterable(read(path, columns) for _, path in own)),
            schema,
        )

    def each(self, task: Callable[[list[tuple[int, str]]], Batches], schema: str) -> DataFrame:
        """Run a task a core, which is given the number and the path of each of its parts."""
        paths, spark = list(self.paths), self.frame.sparkSession
        return share_out(spark, len(paths), lambda own: task([(k, paths[k]) for k in own]), schema)


def share_out(
    spark: SparkSession, count: int, task: Callable[[list[int]], Batches], schema: str
) -> DataFrame:
    """Run a task a core, and divide the numbers below `count` among them."""

    def run(batches: Batches) -> Iterator[pa.RecordBatch]:
        if own := [number for batch in batches for number in batch[0].to_pylist()]:
            yield from task(own)

    return spark.range(count).mapInArrow(run, schema)  # type: ignore


def batch_rows(width: int) -> int:
    """How many rows of `width` numbers to hold at a time."""
    return max(1_000, min(_MOST_ROWS, _CELLS_PER_BATCH // width))


def read(path: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    with open(path, "rb") as stream:
        file = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        yield from file.iter_batches(batch_rows(len(columns)), columns=columns, use_threads=False)


class PartWriter(ExitStack):
    """Writes a part, a row group at a time. A part with no rows gets no file."""

    def __init__(
        self, folder: str, number: int, required: Collection[str] = (), compression: str = "snappy"
    ) -> None:
        """The `required` columns have no missing value, which makes them cheaper to store."""
        super().__init__()
        self._path = os.path.join(folder, f"part-{number:05}.{compression}.parquet")
        self._required, self._compression = required, compression
        self._writer: pq.ParquetWriter | None = None

    def add(self, table: pa.Table) -> None:
        if len(table):
            self._writer = self._writer or self._open(table.schema)
            self._writer.write_table(table.cast(self._writer.schema), row_group_size=len(table))

    def _open(self, schema: pa.Schema) -> pq.ParquetWriter:
        os.makedirs(os.path.dirname(self._path), exist_ok=True)
        text = [field.name for field in schema if field.type == pa.string()]
        writer = pq.ParquetWriter(
            self.enter_context(open(self._path, "wb")),  # noqa: SIM115
            pa.schema(field.with_nullable(field.name not in self._required) for field in schema),
            compression=self._compression,
            use_dictionary=[name for name in text if name != "subject_id"],
            write_statistics=["subject_id"],
            write_batch_size=8_192,
            store_schema=False,
        )
        return self.enter_context(writer)


def write(
    folder: str, number: int, batches: Batches, width: int, required: Collection[str] = ()
) -> None:
    """Write a part. No row group splits a subject, so no reader will."""
    with PartWriter(folder, number, required) as part:
        for table in whole_subjects(batches, batch_rows(min(width, WIDE))):
            part.add(table)


def whole_subjects(batches: Batches, size: int) -> Iterator[pa.Table]:
    """Tables of about `size` rows. An Arrow batch may end inside a subject, and these never do."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        for first in range(0, batch.num_rows, size):
            held.append(batch.slice(first, size))
            if sum(part.num_rows for part in held) < size:
                continue
            table = pa.Table.from_batches(held)
            cut = table.num_rows
            if "subject_id" in table.column_names:
                cut = run_starts(subject_numbers(table))[-1]
            if cut:
                yield table.slice(0, cut)
                held = table.slice(cut).to_batches()
    if sum(part.num_rows for part in held):
        yield pa.Table.from_batches(held)


def subject_numbers(table: pa.Table) -> np.ndarray:
    """A number for each row that changes where `subject_id` does."""
    ids = table["subject_id"]
    if pa.types.is_integer(ids.type):
        return ids.to_numpy()
    changes = pc.not_equal(ids[1:], ids[:-1]).fill_null(True).to_numpy()
    return np.append(0, np.cumsum(changes))


def to_pandas(table: pa.Table) -> pd.DataFrame:
    return table.to_pandas(strings_to_categorical=True, split_blocks=True, use_threads=False)
