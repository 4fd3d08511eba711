"""The sums behind the diagnostics, gathered during the first pass of the GEE."""

import numpy as np
import pandas as pd

from pairgee_spark.stats.predictors import Predictors
from pairgee_spark.stats.sums import Sums, largest

PROBABILITY_BINS = 4_096


def diagnostic_sums(
    grid: np.ndarray, empty: np.ndarray, predictors: Predictors, floor: float, batch: pd.DataFrame
) -> Sums:
    """Sums by window, by bin of probability and by predictor.

    `empty` marks the windows in which nobody is at risk. No weights can stand in for their rows,
    so those count neither for the balance nor for the forest's accuracy.
    """
    pseudo = batch["pseudo"].to_numpy(float)
    at_risk = ~np.isnan(pseudo)
    pseudo = np.where(at_risk, pseudo, 0.0)
    weight, probability = batch["weight"].to_numpy(float), batch["probability"].to_numpy(float)
    window = np.searchsorted(grid, batch["t"].to_numpy())
    by_window = {
        "weight": weight,
        "weight_squared": weight**2,
        "floored": at_risk & (probability < floor),
        "pseudo": pseudo,
        "weighted_pseudo": weight * pseudo,
    }
    if "pseudo_augmented" in batch:
        by_window["augmented"] = np.nan_to_num(batch["pseudo_augmented"].to_numpy(float))
    windows = {name: np.bincount(window, values, len(grid)) for name, values in by_window.items()}
    windows["max_weight"] = largest(window, weight, len(grid)).clip(0)

    counted = ~empty[window]
    groups = np.stack([counted, at_risk, weight])  # all, at risk, weighted
    balance = {}
    for column in predictors.columns:
        if column in predictors.levels:
            codes, size = predictors.codes(column, batch[column]), len(predictors.levels[column])
            balance[column] = np.stack([np.bincount(codes, group, size + 1) for group in groups])
        else:
            values = batch[column].to_numpy(float)
            known = ~np.isnan(values)
            values = np.where(known, values, 0.0)
            balance[column] = groups @ np.stack([known, values, values**2]).T
    sums = {"windows": windows, "balance": {f"of_{name}": s for name, s in balance.items()}}

    scored = counted & ~np.isnan(probability)
    if scored.any():
        if not scored.all():
            probability, at_risk = probability[scored], at_risk[scored]
        # Bins are even on the arcsine scale, and so finest near 0 and 1.
        position = np.arcsin(np.sqrt(np.clip(probability, 0, 1))) * 2 / np.pi
        bins = np.minimum(position * PROBABILITY_BINS, PROBABILITY_BINS - 1).astype(np.int64)
        by_bin = {
            "rows": None,
            "at_risk": at_risk,
            "probability": probability,
            "squared_error": (probability - at_risk) ** 2,
        }
        sums["bins"] = {name: np.bincount(bins, v, PROBABILITY_BINS) for name, v in by_bin.items()}
    return sums


def case_weight_sums(grid: np.ndarray, needed: list[str], batch: pd.DataFrame) -> Sums:
    """The case weights' spread, and each fit's Σwy and Σw by window, over the complete rows."""
    complete = batch[needed].notna().to_numpy().all(axis=1)
    case = np.where(complete, batch["case_weight"].to_numpy(float), 0.0)
    window = np.searchsorted(grid, batch["t"].to_numpy())
    fits = {
        "weighted": ("pseudo", case * batch["weight"].to_numpy()),
        "unweighted": ("pseudo", case),
    }
    if "pseudo_augmented" in batch:
        fits["doubly_robust"] = ("pseudo_augmented", case)
    means = {}
    for fit, (column, weight) in fits.items():
        y = batch[column].to_numpy(float)
        terms = (weight * np.nan_to_num(y), weight * ~np.isnan(y))
        means[fit] = np.stack([np.bincount(window, term, len(grid)) for term in terms])
    spread = {"rows": int(complete.sum()), "total": case.sum(), "squares": case @ case}
    return {"case_means": means, "case_weights": {**spread, "max_weight": case.max(initial=0)}}
