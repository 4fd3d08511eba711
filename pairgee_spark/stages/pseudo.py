"""Pseudo-observations: a grouped pandas UDF turns tables of counts into values.

A value depends only on its curve (window and stratum) and its cell (time capped at τ, and status).
With continuous times there are about as many cells as events, so a long count table is cut into
blocks of time, and no UDF holds more than one block. `pseudo_join` and `pseudo_parts` are the two
ways to count the cells and to bring the values back to their rows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pairgee_spark.records.ticks import PER_UNIT, to_ticks
from pairgee_spark.stats import jackknife

CELLS_PER_BLOCK = 750_000
KEYS = ("_curve", "_cell")
BLOCK = ["_curve", "_block"]
_MOST_BLOCKS = 1_024
_SAMPLED_PER_BLOCK = 5_000
_STATUSES = 3


@dataclass(frozen=True)
class Curves:
    tau: float
    longest: int
    """A bound on the number of cells of any one curve."""
    early: int
    """How many at-risk rows end before τ, in all curves."""

    @property
    def last_cell(self) -> int:
        """The cell of every row that outlasts τ."""
        return _last_cell(self.tau)


class Packing(NamedTuple):
    """How a block's counts arrive, and how its values leave."""

    unpack: Callable[[pd.DataFrame], tuple[np.ndarray, np.ndarray]]
    """To the cells and their numbers of rows. A cell may come more than once."""
    pack: Callable[[pd.DataFrame, np.ndarray], pd.DataFrame]
    """From the counts and the value of each cell, to rows of `schema`."""
    schema: str


def with_cells(windows: DataFrame, tau: float, strata: Sequence[str]) -> DataFrame:
    """Add `_curve`, and `_cell` where at risk. A missing value is a stratum of its own."""
    status = F.col("event") * jackknife.EVENT
    if "died" in windows.columns:
        status += F.col("died") * jackknife.DEATH
    early = F.rint(F.col("time") * float(PER_UNIT)).cast("long") * _STATUSES + status
    cell = F.when(F.col("time") < tau, early).otherwise(_last_cell(tau))
    levels = [part for name in strata for part in (F.col(name).isNull(), F.col(name))]
    curve = F.xxhash64(F.col("t").cast("double"), *levels)
    return windows.withColumns({"_curve": curve, "_cell": F.when(F.col("at_risk") == 1, cell)})


def block_cuts(windows: DataFrame, curves: Curves) -> list[int]:
    """The first cell of each block but the first. The cells of one time share a block."""
    blocks = min(math.ceil(curves.longest / CELLS_PER_BLOCK), _MOST_BLOCKS)
    if blocks <= 1:
        return []
    early = windows.select("_cell").where(F.col("_cell") < curves.last_cell)
    early = early.sample(min(1.0, _SAMPLED_PER_BLOCK / CELLS_PER_BLOCK), seed=0)
    cuts = early.agg(F.percentile_approx("_cell", [k / blocks for k in range(1, blocks)]))
    return sorted({cut - cut % _STATUSES for cut in cuts.collect()[0][0]})


def values_of(counts: DataFrame, tau: float, packing: Packing, in_blocks: bool) -> DataFrame:
    """`counts` has `_curve`, `_block` and `count`. With `in_blocks` it is read three times."""
    contexts = _contexts(counts, tau, packing) if in_blocks else {}
    values = _bind(_values, tau, packing, contexts)
    return counts.groupBy(*BLOCK).applyInPandas(values, packing.schema)


def _last_cell(tau: float) -> int:
    return to_ticks(tau) * _STATUSES + jackknife.CENSORED


def _contexts(counts: DataFrame, tau: float, packing: Packing) -> dict[tuple, jackknife.Context]:
    sizes = counts.groupBy(*BLOCK).agg(F.sum("count").alias("rows")).collect()
    sizes = pd.DataFrame(sizes, columns=[*BLOCK, "rows"]).set_index(BLOCK)["rows"]
    entering = sizes.sort_index(ascending=False).groupby("_curve").cumsum().to_dict()
    schema = "_curve long, _block int, summary array<double>"
    found = counts.groupBy(*BLOCK).applyInPandas(_bind(_summary, tau, packing, entering), schema)
    summaries = pd.DataFrame(found.collect(), columns=found.columns).set_index(BLOCK)["summary"]
    contexts: dict[tuple, jackknife.Context] = {}
    for _, curve in summaries.sort_index().groupby("_curve"):
        chained = jackknife.chain([jackknife.Summary(*summary) for summary in curve])
        contexts.update(zip(curve.index, chained, strict=True))
    return contexts


def _bind(function: Callable, *arguments: object) -> Callable:
    """Spark reads a grouped UDF's signature, so it needs a plain function of two arguments."""
    bound = partial(function, *arguments)
    return lambda key, counts: bound(key, counts)


def _decode(counts: pd.DataFrame, packing: Packing) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cells, rows = packing.unpack(counts)
    ticks, status = np.divmod(cells, _STATUSES)
    return ticks / PER_UNIT, status, rows


def _summary(
    tau: float, packing: Packing, entering: dict, key: tuple, counts: pd.DataFrame
) -> pd.DataFrame:
    table, _ = jackknife.tabulate(*_decode(counts, packing))
    summary = jackknife.summarise(table, tau, float(entering[key]))
    return counts[BLOCK].head(1).assign(summary=[list(summary)])


def _values(
    tau: float, packing: Packing, contexts: dict, key: tuple, counts: pd.DataFrame
) -> pd.DataFrame:
    values = jackknife.pseudo_values(*_decode(counts, packing), tau, contexts.get(key))
    return packing.pack(counts, values)
