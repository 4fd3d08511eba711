"""A window table as blocks: a few hundred pieces of whole subjects in place of millions of rows.

The steps of the method are written against `Blocks`, with Arrow and NumPy. `SparkBlocks` runs
them on Spark. `LocalBlocks` runs them in one process, which suits a study's many small cohorts.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np
import pyarrow as pa

T = TypeVar("T")
Key = tuple[int, ...]
Send = Callable[[pa.Table], list[tuple[Key, bytes]]]
"""From a block to its messages, each addressed to the group of a key."""
Computed = Mapping[str, np.ndarray]
"""New columns of doubles for a block, in which NaN is a missing value."""


class Blocks(ABC):
    """Each method takes the `columns` that its functions read. No other column is unpacked."""

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The names of the table's columns."""

    @abstractmethod
    def select(self, columns: Sequence[str]) -> "Blocks":
        """The table with these columns alone."""

    @abstractmethod
    def with_copy(self, column: str, name: str) -> "Blocks":
        """The table with `column` under a second name too. Unlike `add`, this computes nothing."""

    @abstractmethod
    def reduce(
        self,
        columns: Sequence[str],
        fold: Callable[[pa.Table], T],
        merge: Callable[[T, T], T],
        width: int = 1,
    ) -> T | None:
        """`fold` of every block, merged into one small value. None where there are no rows.

        `width` is the number of values that `fold` makes of each row, and bounds a batch's size.
        """

    @abstractmethod
    def add(
        self, columns: Sequence[str], names: Sequence[str], compute: Callable[[pa.Table], Computed]
    ) -> "Blocks":
        """The table with the columns `names` added or replaced."""

    @abstractmethod
    def gather(
        self,
        columns: Sequence[str],
        send: Send,
        combine: Callable[[Key, list[bytes]], T],
        groups: int,
    ) -> dict[Key, T]:
        """`combine` of the messages of each key, of which there are about `groups`."""

    @abstractmethod
    def exchange(
        self,
        columns: Sequence[str],
        names: Sequence[str],
        send: Send,
        answer: Callable[[Key, list[bytes]], list[bytes]],
        receive: Callable[[pa.Table, list[bytes]], Computed],
    ) -> "Blocks":
        """Add columns that depend on other blocks.

        `answer` sees all the messages of one key, and gives a reply to each. `receive` gets a
        block with the replies to its own messages, in the order in which it sent them.
        """


@dataclass(frozen=True)
class LocalBlocks(Blocks):
    tables: Sequence[pa.Table]

    @property
    def columns(self) -> list[str]:
        return self.tables[0].column_names

    def select(self, columns: Sequence[str]) -> "LocalBlocks":
        return LocalBlocks([table.select(list(dict.fromkeys(columns))) for table in self.tables])

    def with_copy(self, column: str, name: str) -> "LocalBlocks":
        return LocalBlocks([table.append_column(name, table[column]) for table in self.tables])

    def reduce(
        self,
        columns: Sequence[str],
        fold: Callable[[pa.Table], T],
        merge: Callable[[T, T], T],
        width: int = 1,
    ) -> T:
        return reduce(merge, map(fold, self.select(columns).tables))

    def add(
        self, columns: Sequence[str], names: Sequence[str], compute: Callable[[pa.Table], Computed]
    ) -> "LocalBlocks":
        return self._with(names, list(map(compute, self.select(columns).tables)))

    def gather(
        self,
        columns: Sequence[str],
        send: Send,
        combine: Callable[[Key, list[bytes]], T],
        groups: int,
    ) -> dict[Key, T]:
        posted = defaultdict(list)
        for table in self.select(columns).tables:
            for key, message in send(table):
                posted[key].append(message)
        return {key: combine(key, messages) for key, messages in posted.items()}

    def exchange(
        self,
        columns: Sequence[str],
        names: Sequence[str],
        send: Send,
        answer: Callable[[Key, list[bytes]], list[bytes]],
        receive: Callable[[pa.Table, list[bytes]], Computed],
    ) -> "LocalBlocks":
        replies = self.gather(columns, send, answer, 1)
        computed = [
            receive(table, [replies[key].pop(0) for key, _ in send(table)])
            for table in self.select(columns).tables
        ]
        return self._with(names, computed)

    def _with(self, names: Sequence[str], computed: Sequence[Computed]) -> "LocalBlocks":
        return LocalBlocks(
            [
                pa.table(
                    {name: table[name] for name in table.column_names}
                    | {name: as_column(added[name]) for name in names}
                )
                for table, added in zip(self.tables, computed, strict=True)
            ]
        )


def as_column(values: np.ndarray) -> pa.Array:
    return pa.array(values, pa.float64(), from_pandas=True)
