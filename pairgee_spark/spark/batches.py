"""Arrow tables inside a task: cutting them between subjects, and turning them into bytes."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pairgee_spark.stats.sums import run_starts

Batches = Iterable[pa.RecordBatch]
_MOST_ROWS = 131_072
_MOST_CELLS = 2_000_000
_MOST_HELD_BYTES = 160 * 2**20


def batch_rows(width: int) -> int:
    """How many rows of `width` numbers to hold at a time."""
    return max(1_000, min(_MOST_ROWS, _MOST_CELLS // max(width, 1)))


def whole_subjects(batches: Batches, size: int) -> Iterator[pa.Table]:
    """Tables of about `size` rows. An Arrow batch may end inside a subject, and these never do."""
    held: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        first = 0
        while first < batch.num_rows:
            held.append(batch.slice(first, size - rows % size))
            first, rows = first + held[-1].num_rows, rows + held[-1].num_rows
            if rows % size:
                continue
            table = pa.Table.from_batches(held)
            if cut := int(subject_starts(table)[-1]):  # the last subject may have more rows to come
                yield table.slice(0, cut)
                held, rows = table.slice(cut).to_batches(), rows - cut
    if rows:
        yield pa.Table.from_batches(held)


def held_back(batches: Batches) -> Iterator[pa.RecordBatch]:
    """The same batches, but only once the last has come, or as many as fit in a bounded space.

    So a task has read its input before it writes. Where large batches go both ways at once, the
    TCP connection between Spark and its worker can stall for good on recent Linux kernels.
    """
    remaining, size = iter(batches), 0
    held: deque[pa.RecordBatch] = deque()
    while size < _MOST_HELD_BYTES and (batch := next(remaining, None)) is not None:
        held.append(batch)
        size += batch.nbytes
    while held:
        yield held.popleft()
    yield from remaining


def subject_starts(table: pa.Table) -> np.ndarray:
    """The first row of each run of one subject. Without ids or their hash, each row is its own."""
    name = next((n for n in ("subject_id", "_subject") if n in table.column_names), None)
    if name is None:
        return np.arange(len(table))
    ids = table[name]
    if pa.types.is_integer(ids.type):
        return run_starts(ids.to_numpy())
    changes = pc.not_equal(ids[1:], ids[:-1]).fill_null(True).to_numpy()
    return np.append(0, np.flatnonzero(changes) + 1)


def numbers(table: pa.Table, name: str) -> np.ndarray:
    """A column for NumPy, with 0 for a missing value."""
    values = table[name]
    return values.fill_null(pa.scalar(0).cast(values.type)).to_numpy()


def to_pandas(table: pa.Table) -> pd.DataFrame:
    return table.to_pandas(strings_to_categorical=True, split_blocks=True, use_threads=False)


def to_bytes(table: pa.Table) -> bytes:
    """A table in Arrow's own stream format, compressed."""
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table.combine_chunks())
    return sink.getvalue().to_pybytes()


def from_bytes(content: bytes | pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(content, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
