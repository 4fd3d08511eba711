"""Each part counts its own cells, and gets back the pseudo-observations of just those.

A part's cells of one curve and block travel as one row of bytes. Their values return in the same
order, so no window row is shuffled or joined, however many cells there are.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from pairgee_spark.spark.parts import Parts, read
from pairgee_spark.stages import pseudo
from pairgee_spark.stats.sums import run_starts, stable_order

PART = "part"


class _Cells(NamedTuple):
    """A part's distinct cells, in order of curve, then of block, then of first appearance."""

    curve: np.ndarray
    block: np.ndarray
    cell: np.ndarray
    rows: np.ndarray
    position: np.ndarray
    """Which of them each row of the part has, or −1."""

    @classmethod
    def of(cls, path: str, cuts: Sequence[int]) -> "_Cells":
        table = pa.Table.from_batches(read(path, pseudo.KEYS))
        cell = table["_cell"].fill_null(-1).to_numpy()
        at_risk = np.flatnonzero(cell >= 0)
        curve, curves = pd.factorize(table["_curve"].to_numpy()[at_risk], sort=True)
        cell = cell[at_risk]
        fits = int(cell.max(initial=0)) * len(curves) < 2**62
        code, keys = pd.factorize((cell if fits else pd.factorize(cell)[0]) * len(curves) + curve)
        example = np.empty(len(keys), np.int64)
        example[code] = np.arange(len(code))
        curve, cell = curve[example], cell[example]
        block = np.searchsorted(np.array(cuts, np.int64), cell, "right").astype(np.int32)
        order = stable_order(curve * (len(cuts) + 1) + block)
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        position = np.full(len(table), -1)
        position[at_risk] = rank[code]
        return cls(
            curves[curve[order]], block[order], cell[order], np.bincount(code)[order], position
        )


def pseudo_table(
    parts: Parts, tau: float, cuts: Sequence[int], materialise: Callable[[DataFrame], DataFrame]
) -> DataFrame:
    """`_values` for each `_curve`, `_block` and `PART`."""
    keys = f"_curve long, _block int, {PART} int"
    counts = parts.each(partial(_count, cuts), f"{keys}, count long, _cells binary")
    packing = pseudo.Packing(_unpack, _pack, f"{keys}, _values binary")
    counts = materialise(counts) if cuts else counts
    return pseudo.values_of(counts, tau, packing, bool(cuts))


def pseudo_column(path: str, cuts: Sequence[int], own: Sequence[str]) -> pa.Array:
    """The value of each row of a part, from the files that hold its rows of `pseudo_table`."""
    cells = _Cells.of(path, cuts)
    if not len(cells.rows):
        return pa.nulls(len(cells.position), pa.float64())
    batches = (batch for file in own for batch in read(file, [*pseudo.BLOCK, "_values"]))
    table = pa.Table.from_batches(batches).sort_by([(key, "ascending") for key in pseudo.BLOCK])
    values = np.frombuffer(b"".join(table["_values"].to_pylist())).reshape(len(cells.rows))
    return pa.array(values[cells.position], mask=cells.position < 0)


def _count(cuts: Sequence[int], own: Sequence[tuple[int, str]]) -> Iterator[pa.RecordBatch]:
    for number, path in own:
        cells = _Cells.of(path, cuts)
        if not len(cells.rows):
            continue
        starts = np.union1d(run_starts(cells.curve), run_starts(cells.block))
        pairs = np.column_stack([cells.cell, cells.rows])
        offsets = np.append(starts, len(pairs)).astype(np.int32) * pairs.strides[0]
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(pairs)]
        yield pa.RecordBatch.from_pydict(
            {
                "_curve": cells.curve[starts],
                "_block": cells.block[starts],
                PART: np.full(len(starts), number, np.int32),
                "count": np.add.reduceat(cells.rows, starts),
                "_cells": pa.Array.from_buffers(pa.binary(), len(starts), buffers),
            }
        )


def _unpack(counts: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.frombuffer(b"".join(counts["_cells"]), np.int64).reshape(-1, 2)
    return pairs[:, 0], pairs[:, 1]


def _pack(counts: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    ends = np.cumsum(counts["_cells"].map(len).to_numpy() // 16)
    packed = [own.tobytes() for own in np.split(values, ends[:-1])]
    return counts[[*pseudo.BLOCK, PART]].assign(_values=packed)
