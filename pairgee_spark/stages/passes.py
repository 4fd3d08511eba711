"""One pass over a table: executors fold batches into something small, and the driver merges."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.sql import functions as F

from pairgee_spark.errors import PairGeeError
from pairgee_spark.spark.parts import (
    Batches,
    Parts,
    batch_rows,
    subject_numbers,
    to_pandas,
    whole_subjects,
)
from pairgee_spark.stats.sums import Fold, Sums, add, run_starts

T = TypeVar("T")
Tap = Callable[[Iterator[pa.Table]], Iterator[pa.Table]]
"""Sees the tables of one task, and hands each on."""
_MERGERS = 16


class WindowTable:
    """Passes over a window table in batches of whole subjects.

    Our tables are written subject by subject, so a pass needs no shuffle. No platform promises
    to read them back that way, so each pass counts its runs of one subject: if there are more
    runs than subjects, one was split, and the pass is repeated on a regrouped table.
    """

    def __init__(self, parts: Parts, subjects: int, partitions: int) -> None:
        self._parts, self._subjects, self._partitions = parts, subjects, partitions
        self._regrouped = False

    def scan(self, columns: Sequence[str], width: int, fold: Fold) -> Sums:
        """Add up `fold` over batches with `_subject` and `columns`, `width` numbers a row."""
        parts, names = self._parts, list(dict.fromkeys(["subject_id", *columns]))
        if self._regrouped or not parts.paths:
            rows = parts.frame.withColumn("subject_id", F.xxhash64("subject_id")).select(*names)
            if self._regrouped:
                rows = rows.repartition(self._partitions, "subject_id")
                rows = rows.sortWithinPartitions("subject_id")
            parts = Parts(rows)
        many = not parts.paths and self._partitions * max(width**2, 10_000) > 2_000_000
        counted = partial(_count_runs, fold)
        sums = reduce_batches(parts, names, counted, add, width, many) or {"runs": 0}
        if sums["runs"] > self._subjects and not self._regrouped:
            self._regrouped = True
            return self.scan(columns, width, fold)
        return sums


def reduce_batches(
    parts: Parts,
    columns: Sequence[str],
    fold: Callable[[pa.Table], T],
    merge: Callable[[T, T], T],
    width: int,
    many_partitions: bool,
    tap: Tap = iter,
) -> T | None:
    """Merge `fold` of every batch, or None with no rows. A run of `subject_id` is never split.

    With `many_partitions` executors merge first, so that the driver gets a fixed few results.
    """

    def fold_partition(batches: Batches) -> Iterator[pa.RecordBatch]:
        yield from _merged(map(fold, tap(whole_subjects(batches, batch_rows(width)))), merge)

    def merge_partition(batches: Batches) -> Iterator[pa.RecordBatch]:
        found = (_unpack(blob.as_py()) for batch in batches for blob in batch.column(0))
        yield from _merged(found, merge)

    results = parts.map(columns, fold_partition, "result binary")
    if many_partitions:
        results = results.repartition(_MERGERS).mapInArrow(merge_partition, "result binary")
    found = results.collect()
    return reduce(merge, (_unpack(row.result) for row in found)) if found else None


def _count_runs(fold: Fold, table: pa.Table) -> Sums:
    subject = subject_numbers(table)
    batch = to_pandas(table.drop_columns("subject_id").append_column("_subject", [subject]))
    return {**fold(batch), "runs": len(run_starts(subject))}


def _merged(parts: Iterator[Any], merge: Callable) -> Iterator[pa.RecordBatch]:
    """A user's error travels as a value, so that the driver can raise it with no traceback."""
    try:
        first = next(parts, None)
        result = None if first is None else reduce(merge, parts, first)
    except PairGeeError as error:
        result = error
    if result is not None:
        yield pa.RecordBatch.from_arrays([pa.array([pickle.dumps(result)])], ["result"])


def _unpack(blob: bytes) -> Any:
    result = pickle.loads(blob)
    if isinstance(result, PairGeeError):
        raise result
    return result
