"""Apply a NumPy function to whole subjects, when their rows lie anywhere in a table.

Each task packs its rows into Arrow buffers, one for each bucket of subjects. Spark then shuffles
and sorts a few large values instead of every row, which is several times faster.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

_CELLS_PER_BUCKET = 1_500_000
_BUCKETS_PER_TASK = 8
_PACKED_BYTES = 2**25
"""How much a task gathers before it packs. With the two above, this bounds a worker's memory."""


def map_subjects(
    frame: DataFrame, rows: int, function: Callable[[pa.Table], pa.RecordBatch], schema: str
) -> DataFrame:
    """`function` of tables that each hold all the rows of some values of `subject_id`.

    `rows` is about how many rows `frame` has. A table's rows come in no particular order.
    """
    buckets = max(1, math.ceil(rows * len(frame.columns) / _CELLS_PER_BUCKET))
    tasks = min(buckets, 2 * math.ceil(buckets / _BUCKETS_PER_TASK / 2))

    def apply(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        packed = (pair for batch in batches for pair in zip(*batch.columns, strict=True))
        for _, group in itertools.groupby(packed, lambda pair: pair[0].as_py()):
            tables = [pa.ipc.open_stream(buffer.as_py()).read_all() for _, buffer in group]
            yield function(pa.concat_tables(tables).combine_chunks())

    keyed = frame.selectExpr("*", f"int(pmod(xxhash64(subject_id), {buckets})) AS _bucket")
    packed = keyed.mapInArrow(_pack, "bucket int, rows binary")
    ordered = packed.repartition(tasks, "bucket").sortWithinPartitions("bucket")
    return ordered.mapInArrow(apply, schema)


def _pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    held: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        held.append(batch)
        size += batch.nbytes
        if size >= _PACKED_BYTES:
            yield _by_bucket(pa.Table.from_batches(held))
            held, size = [], 0
    if any(batch.num_rows for batch in held):
        yield _by_bucket(pa.Table.from_batches(held))


def _by_bucket(table: pa.Table) -> pa.RecordBatch:
    bucket = table["_bucket"].to_numpy()
    counts = np.bincount(bucket)
    order = np.argsort(bucket.astype(np.min_scalar_type(len(counts))), kind="stable")
    table = table.drop_columns(["_bucket"]).take(order)
    present, ends = np.flatnonzero(counts), np.cumsum(counts)
    buffers = []
    for number in present:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table.slice(ends[number] - counts[number], counts[number]))
        buffers.append(sink.getvalue().to_pybytes())
    arrays = [pa.array(present, pa.int32()), pa.array(buffers, pa.binary())]
    return pa.RecordBatch.from_arrays(arrays, ["bucket", "rows"])
