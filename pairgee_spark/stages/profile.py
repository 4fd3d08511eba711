"""Count what a window table holds: rows and events by window, and the levels of text columns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pairgee_spark.errors import DataError
from pairgee_spark.records.cohort import Covariate
from pairgee_spark.spark.parts import WIDE, Parts
from pairgee_spark.stages.passes import Tap, reduce_batches
from pairgee_spark.stages.windows import FLAGS, TALLIES, TALLY_COLUMN
from pairgee_spark.stats.predictors import MAX_LEVELS
from pairgee_spark.stats.sums import largest

MAX_CURVES = 100_000
_FEW_PARTITIONS = 32


def count_curves(windows: Parts, tau: float) -> pd.DataFrame:
    """One row for each window and stratum, in order of `t`. `windows` needs `_curve`.

    - `rows`, `at_risk`; `events` within τ; `early`, the at-risk rows that end before τ
    - `short`: the curve stops before τ without reaching zero
    - the sums of `FLAGS` and `TALLIES`, where the table has them. The latter have a null `t`
    """
    wanted = ("t", "_curve", "at_risk", "time", "event", "died", *FLAGS, TALLY_COLUMN)
    columns = [name for name in wanted if name in windows.frame.columns]
    found = reduce_batches(windows, columns, partial(_count, tau), _merge, len(columns), False)
    return _curves(found, tau)


def count_in_passing(windows: DataFrame, tau: float, tap: Tap, partitions: int) -> pd.DataFrame:
    """`count_curves`, in a pass whose tasks send all their rows and columns through `tap`."""
    columns, many = windows.columns, partitions > _FEW_PARTITIONS
    width, count = min(len(columns), WIDE), partial(_count, tau)
    return _curves(reduce_batches(Parts(windows), columns, count, _merge, width, many, tap), tau)


def _curves(found: pd.DataFrame | None, tau: float) -> pd.DataFrame:
    if found is None:
        raise DataError("windows: the table has no rows. Check the filters that made it.")
    longest, censored = found.pop("max_time"), found.pop("max_censored")
    found["short"] = (longest < tau) & (censored == longest) & (found["at_risk"] > 0)
    return found.rename(columns={"max_t": "t"}).sort_values("t", ignore_index=True)


def find_levels(windows: DataFrame, covariates: Sequence[Covariate]) -> dict[str, list[str]]:
    """The sorted levels of each categorical covariate, by column."""
    text = [covariate for covariate in covariates if covariate.categorical]
    if not text:
        return {}
    varying = any(covariate.time_varying for covariate in text)
    rows = windows.where(F.col("t").isNotNull() if varying else F.col("t") == 0)
    cells = rows.select(F.posexplode(F.array(*(c.column for c in text))).alias("which", "level"))
    cells = cells.dropna().distinct()
    found = cells.orderBy("which").limit(len(text) * MAX_LEVELS + 1).collect()
    levels: dict[str, Any] = {}
    for position, covariate in enumerate(text):
        levels[covariate.column] = sorted(row.level for row in found if row.which == position)
        if len(levels[covariate.column]) > MAX_LEVELS:
            raise DataError(
                f"The covariate '{covariate.name}' has more than {MAX_LEVELS:,} levels. Merge its "
                "categories, and check that it is not an id, a date or a number read as text."
            )
    return levels


def _count(tau: float, table: pa.Table) -> pd.DataFrame:
    def column(name: str) -> np.ndarray:
        values = table[name]
        return values.fill_null(pa.scalar(0).cast(values.type)).to_numpy()

    at_risk, time, event = column("at_risk") == 1, column("time"), column("event") == 1
    ended = event | (column("died") == 1) if "died" in table.column_names else event
    curve, curves = pd.factorize(column("_curve"))
    counted = {
        "rows": slice(None),
        "at_risk": at_risk,
        "events": at_risk & event & (time <= tau),
        "early": at_risk & (time < tau),
        **{name: column(name) for name in FLAGS if name in table.column_names},
    }
    sums: dict[str, np.ndarray] = {
        name: np.bincount(curve[own], minlength=len(curves)) for name, own in counted.items()
    }
    for name, own in (("max_time", at_risk), ("max_censored", at_risk & ~ended)):
        sums[name] = largest(curve, np.where(own, time, -np.inf), len(curves))
    sums["max_t"] = np.empty(len(curves))
    sums["max_t"][curve] = table["t"].to_numpy()
    if TALLY_COLUMN in table.column_names:
        tallies = pc.list_flatten(table[TALLY_COLUMN]).to_numpy().reshape(-1, len(TALLIES))
        owners = curve[table[TALLY_COLUMN].is_valid().to_numpy()]
        for name, values in zip(TALLIES, tallies.T, strict=True):
            sums[name] = np.bincount(owners, values, len(curves))
    return _limited(pd.DataFrame(sums, index=curves))


def _merge(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    maxima = [name for name in left if name.startswith("max_")]
    both = pd.concat([left, right]).groupby(level=0)
    return _limited(both[list(left.columns.drop(maxima))].sum().join(both[maxima].max()))


def _limited(curves: pd.DataFrame) -> pd.DataFrame:
    if len(curves) > MAX_CURVES:
        raise DataError(
            f"model.strata: windows times strata exceed {MAX_CURVES:,}. Stratify on a few "
            "categories, not on a continuous column."
        )
    return curves
