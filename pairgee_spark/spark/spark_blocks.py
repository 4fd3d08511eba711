"""Blocks on Spark, through the DataFrame API alone.

Spark reads, writes and converts to Arrow a value at a time. So here a row of its DataFrame is a
whole block, with each column of the table as one compressed Arrow buffer. Spark then moves a few
hundred values, and still reads only the columns that a pass needs.
"""

import gc
import math
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from itertools import chain
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, StructField, StructType

from pairgee_spark.errors import PairGeeError
from pairgee_spark.spark.batches import (
    Batches,
    batch_rows,
    from_bytes,
    held_back,
    to_bytes,
    whole_subjects,
)
from pairgee_spark.spark.blocks import Blocks, Computed, Key, Send, as_column

T = TypeVar("T")
_HEADER = ("block",)
_MESSAGE = "key string, block long, position int, content binary"
_MERGERS = 16
_FEW_RESULTS = 32
_COLUMNS_A_PARTITION = 16


@dataclass(frozen=True)
class SparkBlocks(Blocks):
    frame: DataFrame
    """`block`, a unique number, and c0, c1, ..."""
    schema: StructType
    """The columns of the table, in the order of c0, c1, ..."""
    partitions: int
    """How many partitions keep each to a bounded size."""

    @classmethod
    def pack(cls, rows: DataFrame, partitions: int) -> "SparkBlocks":
        """Cut each partition of `rows` into blocks, never inside a run of one subject."""
        schema, names, size = rows.schema, rows.columns, batch_rows(len(rows.columns))

        def cut(batches: Batches) -> Iterator[pa.RecordBatch]:
            filled = (batch for batch in batches if batch.num_rows)
            if (head := next(filled, None)) is None:
                return
            first = head.columns[-1][0].as_py() << 32
            named = (
                pa.RecordBatch.from_arrays(batch.columns[:-1], names)
                for batch in chain([head], filled)
            )
            for number, table in enumerate(whole_subjects(named, size), first):
                yield block_row(number, table)

        rows = rows.toDF(*(f"c{i}" for i in range(len(names))))  # Spark would read a dot in a name
        # Block numbers start from the partition's. Not every platform gives Python a TaskContext.
        rows = rows.withColumn("partition", F.spark_partition_id())
        frame = rows.mapInArrow(lambda rows: held_back(cut(rows)), block_schema(len(names)))  # type: ignore
        return cls(frame, schema, partitions)

    @property
    def columns(self) -> list[str]:
        return self.schema.names

    def select(self, columns: Sequence[str]) -> "SparkBlocks":
        columns = list(dict.fromkeys(columns))
        stored = (F.col(f"c{self.columns.index(n)}").alias(f"c{i}") for i, n in enumerate(columns))
        schema = StructType([self.schema[name] for name in columns])
        return replace(self, frame=self.frame.select(*_HEADER, *stored), schema=schema)

    def with_copy(self, column: str, name: str) -> "SparkBlocks":
        stored = F.col(f"c{self.columns.index(column)}")
        schema = StructType([*self.schema, StructField(name, self.schema[column].dataType)])
        return replace(
            self, frame=self.frame.withColumn(f"c{len(self.schema)}", stored), schema=schema
        )

    def map(
        self, task: Callable[[Iterator[tuple[int, pa.Table]]], Batches], schema: StructType | str
    ) -> DataFrame:
        """Run a task over each partition's blocks, which it gets with their numbers."""
        names = self.columns

        def run(batches: Batches) -> Batches:
            return task((row[0], _unpacked(row, names, names)) for row in _rows(batches))

        return self.frame.mapInArrow(run, schema)  # type: ignore

    def to_frame(self, pick: Callable[[pa.Table], pa.Table] = lambda block: block) -> DataFrame:
        """The table as ordinary rows: all of them, or those that `pick` takes from each block."""
        schema = StructType(
            [StructField(f.name, f.dataType, True, f.metadata) for f in self.schema]
        )
        return self.map(lambda blocks: (b for _, t in blocks for b in pick(t).to_batches()), schema)

    def reduce(
        self,
        columns: Sequence[str],
        fold: Callable[[pa.Table], T],
        merge: Callable[[T, T], T],
        width: int = 1,
    ) -> T | None:
        size = batch_rows(width)

        def fold_blocks(blocks: Iterator[tuple[int, pa.Table]]) -> Batches:
            tables = (t for _, block in blocks for t in whole_subjects(block.to_batches(), size))
            return _merged(map(fold, tables), merge)

        def merge_results(batches: Batches) -> Batches:
            return _merged((_opened(r.as_py()) for batch in batches for r in batch[0]), merge)

        results = self.select(columns).map(fold_blocks, "result binary")
        if self.partitions > _FEW_RESULTS or self.partitions * width**2 > 2_000_000:
            # Executors merge first, so that the driver gets a fixed few results.
            results = results.repartition(_MERGERS).mapInArrow(merge_results, "result binary")  # type: ignore
        return _collected(results, merge)

    def add(
        self, columns: Sequence[str], names: Sequence[str], compute: Callable[[pa.Table], Computed]
    ) -> "SparkBlocks":
        schema, extend = self._extension(columns, names)

        def run(batches: Batches) -> Batches:
            return (_one_row(extend(row, compute)) for row in _rows(batches))

        frame = self.frame.mapInArrow(run, block_schema(len(schema)))  # type: ignore
        return replace(self, frame=frame, schema=schema)

    def gather(
        self,
        columns: Sequence[str],
        send: Send,
        combine: Callable[[Key, list[bytes]], T],
        groups: int,
    ) -> dict[Key, T]:
        def one_group(key, messages):  # type: ignore[no-untyped-def]  # Spark acts on annotations
            result = _sealed(lambda: combine(_key(key[0]), messages.pop("content").tolist()))
            return pd.DataFrame({"key": [key[0]], "result": [result]})

        # Spare partitions cost little, and keep two long tasks from sharing one.
        messages = self._messages(columns, send).repartition(min(3 * groups, 200), "key")
        found = messages.groupBy("key").applyInPandas(one_group, "key string, result binary")
        return {_key(row.key): _opened(row.result) for row in found.collect()}

    def exchange(
        self,
        columns: Sequence[str],
        names: Sequence[str],
        send: Send,
        answer: Callable[[Key, list[bytes]], list[bytes]],
        receive: Callable[[pa.Table, list[bytes]], Computed],
    ) -> "SparkBlocks":
        schema, extend = self._extension(columns, names)

        def one_group(key, messages):  # type: ignore[no-untyped-def]  # Spark acts on annotations
            return messages.assign(content=answer(_key(key[0]), messages["content"].tolist()))

        def run(batches: Batches) -> Batches:
            for *row, own in _rows(batches):
                yield _one_row(extend(row, partial(_received, receive, own or [])))

        replies = self._messages(columns, send).groupBy("key").applyInPandas(one_group, _MESSAGE)
        # A partition may reach its task as one batch, so a wide table gets more of them.
        partitions = self.partitions * math.ceil(len(self.schema) / _COLUMNS_A_PARTITION)
        blocks, replies = (
            frame.repartition(partitions, "block") for frame in (self.frame, replies)
        )
        in_order = F.sort_array(F.collect_list(F.struct("position", "content")))["content"]
        replies = replies.groupBy("block").agg(in_order.alias("replies")).hint("shuffle_hash")
        frame = blocks.join(replies, "block", "left").mapInArrow(run, block_schema(len(schema)))  # type: ignore
        return replace(self, frame=frame, schema=schema)

    def _messages(self, columns: Sequence[str], send: Send) -> DataFrame:
        def post(blocks: Iterator[tuple[int, pa.Table]]) -> Batches:
            for number, table in blocks:
                if sent := send(table):
                    yield pa.RecordBatch.from_pydict(
                        {
                            "key": [" ".join(map(str, key)) for key, _ in sent],
                            "block": [number] * len(sent),
                            "position": pa.array(range(len(sent)), pa.int32()),
                            "content": [content for _, content in sent],
                        }
                    )

        return self.select(columns).map(post, _MESSAGE)

    def _extension(
        self, columns: Sequence[str], names: Sequence[str]
    ) -> tuple[StructType, Callable[[Sequence[Any], Callable[[pa.Table], Computed]], list[Any]]]:
        """The schema with the columns `names`, and the function that adds them to one block."""
        fields = {f.name: f for f in self.schema} | {n: StructField(n, DoubleType()) for n in names}
        return StructType(list(fields.values())), partial(_extended, self.columns, columns, names)


def reduce_rows(
    rows: DataFrame, fold: Callable[[pa.Table], T], merge: Callable[[T, T], T], width: int = 1
) -> T | None:
    """`Blocks.reduce` for a single pass over ordinary rows, which is not worth packing them for."""
    size = batch_rows(max(width, len(rows.columns)))

    def fold_rows(batches: Batches) -> Batches:
        return _merged(map(fold, whole_subjects(batches, size)), merge)

    return _collected(rows.mapInArrow(fold_rows, "result binary"), merge)  # type: ignore


def _collected(results: DataFrame, merge: Callable[[T, T], T]) -> T | None:
    found = results.collect()
    return reduce(merge, (_opened(row.result) for row in found)) if found else None


def _extended(
    present: Sequence[str],
    columns: Sequence[str],
    names: Sequence[str],
    row: Sequence[Any],
    compute: Callable[[pa.Table], Computed],
) -> list[Any]:
    """The other columns pass through as they are, still compressed."""
    computed = compute(_unpacked(row, present, columns))
    cells = dict(zip(present, row[len(_HEADER) :], strict=True))
    cells |= {name: _packed(as_column(computed[name])) for name in names}
    return [*row[: len(_HEADER)], *cells.values()]


def _received(receive: Callable, replies: list[bytes], block: pa.Table) -> Computed:
    return receive(block, replies)


def _block_names(columns: int) -> list[str]:
    return [*_HEADER, *(f"c{i}" for i in range(columns))]


def block_schema(columns: int) -> str:
    return ", ".join(f"{n} {'long' if n in _HEADER else 'binary'}" for n in _block_names(columns))


def block_row(number: int, table: pa.Table) -> pa.RecordBatch:
    """A block as one row with the columns of `block_schema`."""
    return _one_row([number, *map(_packed, table.columns)])


def _packed(column: pa.Array | pa.ChunkedArray) -> bytes:
    return to_bytes(pa.table([column], ["values"]))


def _unpacked(row: Sequence[Any], present: Sequence[str], columns: Sequence[str]) -> pa.Table:
    cells = dict(zip(present, row[len(_HEADER) :], strict=True))
    return pa.table({name: from_bytes(cells[name])[0] for name in dict.fromkeys(columns)})


def _rows(batches: Batches) -> Iterator[list[Any]]:
    _freeze_imports(len(sys.modules))
    for batch in held_back(batches):
        for i in range(batch.num_rows):
            yield [column[i].as_py() for column in batch.columns]


@cache
def _freeze_imports(modules: int) -> None:
    """Spark collects garbage after every task. This keeps imported modules out of that search."""
    gc.collect()
    gc.freeze()


def _one_row(cells: Sequence[Any]) -> pa.RecordBatch:
    names = _block_names(len(cells) - len(_HEADER))
    return pa.RecordBatch.from_arrays([pa.array([cell]) for cell in cells], names)


def _key(text: str) -> Key:
    return tuple(map(int, text.split()))


def _merged(results: Iterable[Any], merge: Callable) -> Iterator[pa.RecordBatch]:
    def merge_all() -> Any:
        remaining = iter(results)
        first = next(remaining, None)
        return None if first is None else reduce(merge, remaining, first)

    if (result := _sealed(merge_all)) is not None:
        yield pa.RecordBatch.from_arrays([pa.array([result])], ["result"])


def _sealed(work: Callable[[], Any]) -> bytes | None:
    """A user's error travels as a value, so that the driver can raise it with no traceback."""
    try:
        result = work()
    except PairGeeError as error:
        result = error
    return None if result is None else pickle.dumps(result)


def _opened(content: bytes) -> Any:
    result = pickle.loads(content)
    if isinstance(result, PairGeeError):
        raise result
    return result
