"""Turn the sums of one pass into the diagnostics that an analyst reads."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pairgee_spark.analysis.state import WindowTable
from pairgee_spark.config import Config
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.diagnostics import diagnostic_sums
from pairgee_spark.stats.sums import Fold, Sums

_CALIBRATION_GROUPS = 10


def diagnostic_pass(windows: WindowTable, design: Design, config: Config) -> tuple[list[str], Fold]:
    """The columns and the fold that share the GEE's first pass, and give the sums to `diagnose`."""
    predictors, floor = windows.predictors(config), config.weights.min_probability
    fold = partial(diagnostic_sums, windows.summary.grid, predictors, floor)
    return ["probability", *predictors.columns], fold


def diagnose(windows: WindowTable, config: Config, sums: Sums) -> dict[str, Any]:
    layout, predictors = windows.summary, windows.predictors(config)
    names = {covariate.column: covariate.name for covariate in layout.covariates}
    shares = windows.forest.importance if windows.forest else {}
    importance = sorted(shares.items(), key=lambda item: -item[1])
    return {
        "windows": _by_window(layout.by_window, sums["windows"]).to_dict("records"),
        **_forest_accuracy(sums.get("bins")),
        "importance": [{"predictor": names.get(c, c), "share": share} for c, share in importance],
        "balance": [
            {"predictor": names.get(column, column), **row}
            for column in predictors.columns
            for row in _balance(sums["balance"][f"of_{column}"], predictors.levels.get(column))
        ],
        "events_captured": layout.captured_events / layout.events if layout.events else None,
    }


def _by_window(counts: pd.DataFrame, sums: Sums) -> pd.DataFrame:
    totals = pd.DataFrame(sums, index=counts.index)
    return pd.DataFrame(
        {
            "rows": counts["rows"],
            "at_risk": counts["at_risk"],
            "events": counts["events"],
            "weight_ratio": totals["weight"] / counts["rows"],
            "effective_size": (totals["weight"] ** 2 / totals["weight_squared"]).fillna(0),
            "max_weight": totals["max_weight"],
            "floored": totals["floored"].astype(int),
            "mean_weighted": totals["weighted_pseudo"] / totals["weight"],
            "mean_unweighted": totals["pseudo"] / counts["at_risk"],
        }
    ).reset_index()


def _forest_accuracy(sums: Sums | None) -> dict[str, Any]:
    """Out-of-bag calibration by tenths of the rows, Brier score and AUC, over all rows."""
    if sums is None:
        return {"calibration": [], "brier": None, "auc": None}
    bins = pd.DataFrame(sums).query("rows > 0")
    rows, away = bins["rows"].sum(), bins["rows"] - bins["at_risk"]
    pairs = bins["at_risk"].sum() * away.sum()
    ranked_higher = (bins["at_risk"] * (away.cumsum() - away / 2)).sum()
    tenth = (bins["rows"].cumsum() - bins["rows"] / 2) * _CALIBRATION_GROUPS // rows
    groups = bins.groupby(tenth).sum()
    calibration = {
        "rows": groups["rows"],
        "predicted": groups["probability"] / groups["rows"],
        "observed": groups["at_risk"] / groups["rows"],
    }
    return {
        "calibration": pd.DataFrame(calibration).to_dict("records"),
        "brier": bins["squared_error"].sum() / rows,
        "auc": ranked_higher / pairs if pairs else None,
    }


def _balance(sums: np.ndarray, levels: list[str] | None) -> Iterator[dict[str, Any]]:
    """Standardised differences of the at-risk rows from all rows, before and after weighting.

    `sums` has a row each for all, at-risk and weighted rows: counts by code for a categorical
    predictor, and otherwise the count, sum and sum of squares of its known values.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        if levels is None:
            means, rows = sums[:, 1:2] / sums[:, :1], sums[0, :1]
            variance = sums[0, 2:] / sums[0, 0] - means[0] ** 2
        else:
            means, rows = (sums / sums.sum(axis=1, keepdims=True))[:, 1:], sums[0, 1:]
            variance = means[0] * (1 - means[0])
        varies = variance > 1e-12 * means[0] ** 2
        differences = np.where(varies, (means[1:] - means[0]) / np.sqrt(variance), 0)
    labels: Sequence[str | None] = levels or [None]
    for level, count, (before, after) in zip(labels, rows, differences.T, strict=False):
        yield {"level": level, "rows": int(count), "smd_before": before, "smd_after": after}
