"""Count what a window table holds, in one pass: by curve, by subject and by category."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from pairgee_spark.errors import DataError
from pairgee_spark.records.cohort import Covariate
from pairgee_spark.records.ticks import NEVER, PER_UNIT, to_ticks
from pairgee_spark.spark.batches import numbers
from pairgee_spark.spark.blocks import Blocks
from pairgee_spark.stages.cells import Curves
from pairgee_spark.stages.clusters import all_clusters, clusters_in
from pairgee_spark.stages.packing import TIMELINE_COLUMNS, episodes_of, tallies_of
from pairgee_spark.stages.windows import FLAGS, TALLY_COLUMN
from pairgee_spark.stats.predictors import MAX_LEVELS
from pairgee_spark.stats.sums import Sums, add, largest

MAX_CURVES = 100_000
_BINS_PER_DOUBLING = 32


@dataclass(frozen=True)
class Profile:
    curves: pd.DataFrame
    """A row for each window and stratum, in order of `t`.

    - `rows`, `at_risk`; `events` within τ; `early`, the at-risk rows that end before τ
    - `short`: the curve stops before τ without reaching zero
    """
    totals: Sums
    """Where the table has them: `subjects`, the sums of `FLAGS` and of the counts among `TALLIES`,
    those of `_episode_sums`, and how many subjects are `with_history` before time zero."""
    levels: dict[str, list[str]]
    """The sorted levels of each categorical covariate, by column."""
    clusters: np.ndarray
    """A hash of each cluster, where they were asked for."""

    @property
    def typical_episode(self) -> float | None:
        """The median length of the episodes that end within follow-up, to about 2%."""
        counts = self.totals.get("ended", np.zeros(1))
        if not counts.any():
            return None
        middle = np.searchsorted(np.cumsum(counts), counts.sum() / 2)
        return float(f"{self.totals['lengths'][middle] / counts[middle]:.4g}")

    @property
    def share_inside(self) -> float | None:
        """Of all follow-up time. It is rounded, so that the order of the sums leaves no trace."""
        if "inside" not in self.totals:
            return None
        return float(f"{self.totals['inside'] / self.totals['followed']:.6g}")


def profile_of(
    rows: Blocks, curves: Curves, covariates: Sequence[Covariate] = (), clustered: bool = False
) -> Profile:
    text = [covariate for covariate in covariates if covariate.categorical]
    optional = [name for name in (*FLAGS, *TIMELINE_COLUMNS) if name in rows.columns]
    columns = [*curves.columns(rows.columns), *optional, *(c.column for c in text)]
    columns += ["cluster"] if clustered else []
    counted = rows.reduce(columns, partial(_count, curves, text, clustered), partial(_merge, text))
    if counted is None:
        raise DataError("windows: the table has no rows. Check the filters that made it.")
    table = counted.curves.copy()
    longest, censored = table.pop("max_time"), table.pop("max_censored")
    table["short"] = (longest < _horizon(curves)) & (censored == longest) & (table["at_risk"] > 0)
    table = table.rename(columns={"max_t": "t"}).sort_values("t", ignore_index=True)
    return replace(counted, curves=table)


def find_levels(rows: Blocks, covariates: Sequence[Covariate]) -> dict[str, list[str]]:
    """The `levels` of a profile alone."""
    text = [covariate for covariate in covariates if covariate.categorical]
    if not text:
        return {}
    fold, merge = partial(_levels_in, text=text), partial(_merge_levels, text)
    return rows.reduce([covariate.column for covariate in text], fold, merge) or {}


def _levels_in(block: pa.Table, text: Sequence[Covariate]) -> dict[str, list[str]]:
    seen = {c.column: block[c.column].unique().drop_null().to_pylist() for c in text}
    return _merge_levels(text, seen, seen)


def _merge_levels(
    text: Sequence[Covariate], left: dict[str, list[str]], right: dict[str, list[str]]
) -> dict[str, list[str]]:
    levels = {c.column: sorted({*left[c.column], *right[c.column]}) for c in text}
    for covariate in text:
        if len(levels[covariate.column]) > MAX_LEVELS:
            raise DataError(
                f"The covariate '{covariate.name}' has more than {MAX_LEVELS:,} levels. Check "
                "that it is not an id, a date or a number read as text, or merge its categories."
            )
    return levels


def _horizon(curves: Curves) -> float:
    """τ as the column `time` has it."""
    return to_ticks(curves.tau) / PER_UNIT


def _count(curves: Curves, text: Sequence[Covariate], clustered: bool, block: pa.Table) -> Profile:
    at_risk, time = numbers(block, "at_risk") == 1, numbers(block, "time")
    event = numbers(block, "event") == 1
    ended = event | (numbers(block, "died") == 1) if "died" in block.column_names else event
    curve, hashes = pd.factorize(curves.curve(block))
    counted = {
        "rows": slice(None),
        "at_risk": at_risk,
        "events": at_risk & event & (time <= _horizon(curves)),
        "early": at_risk & (time < _horizon(curves)),
    }
    sums: dict[str, np.ndarray] = {
        name: np.bincount(curve[chosen], minlength=len(hashes)) for name, chosen in counted.items()
    }
    for name, chosen in (("max_time", at_risk), ("max_censored", at_risk & ~ended)):
        sums[name] = largest(curve, np.where(chosen, time, -np.inf), len(hashes))
    sums["max_t"] = np.empty(len(hashes))
    sums["max_t"][curve] = block["t"].to_numpy()
    totals = {name: int(numbers(block, name).sum()) for name in FLAGS if name in block.column_names}
    if TALLY_COLUMN in block.column_names:
        tallies = tallies_of(block)
        totals |= tallies.drop(columns=["follow_up", "known"]).sum().to_dict()
        totals["with_history"] = int((tallies["known"] < 0).sum())
        totals |= {"subjects": len(tallies)} | _episode_sums(block, tallies["follow_up"].to_numpy())
    by_curve = _limited(pd.DataFrame(sums, index=hashes))
    clusters = clusters_in(block) if clustered else np.empty(0, np.uint64)
    return Profile(by_curve, totals, _levels_in(block, text), clusters)


def _episode_sums(block: pa.Table, follow_up: np.ndarray) -> Sums:
    """Sums over merged episodes, in units.

    Returns:
        The time `followed`, and that `inside` an episode. And by bins of log length, the number
        of episodes that `ended` within follow-up, and the sum of their `lengths`.
    """
    owner, start, end = episodes_of(block)
    inside = np.maximum(np.minimum(end, follow_up[owner]) - np.maximum(start, 0), 0)
    length = (end - start)[(end > 0) & (end < NEVER)]
    bins, size = (np.log2(length + 1) * _BINS_PER_DOUBLING).astype(int), 63 * _BINS_PER_DOUBLING
    return {
        "followed": follow_up.sum(dtype=float) / PER_UNIT,
        "inside": inside.sum(dtype=float) / PER_UNIT,
        "ended": np.bincount(bins, minlength=size),
        "lengths": np.bincount(bins, length / PER_UNIT, size),
    }


def _merge(text: Sequence[Covariate], left: Profile, right: Profile) -> Profile:
    maxima = [name for name in left.curves if name.startswith("max_")]
    both = pd.concat([left.curves, right.curves]).groupby(level=0)
    curves = both[list(left.curves.columns.drop(maxima))].sum().join(both[maxima].max())
    levels = _merge_levels(text, left.levels, right.levels)
    clusters = all_clusters(left.clusters, right.clusters)
    return Profile(_limited(curves), add(left.totals, right.totals), levels, clusters)


def _limited(curves: pd.DataFrame) -> pd.DataFrame:
    if len(curves) > MAX_CURVES:
        raise DataError(
            f"model.strata: windows times strata exceed {MAX_CURVES:,}. Stratify on a few "
            "categories, not on a continuous column."
        )
    return curves
