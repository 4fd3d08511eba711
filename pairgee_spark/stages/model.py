"""Solve the GEE from the executors' sums."""

from functools import partial

import numpy as np
import pandas as pd

from pairgee_spark.config.analysis import Model
from pairgee_spark.stages.passes import WindowTable
from pairgee_spark.stats import gee
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.sums import Fold, Sums


def solve_gee(
    table: WindowTable,
    fixed: Design,
    grid: np.ndarray,
    model: Model,
    tau: float,
    beside: tuple[list[str], Fold] | None = None,
) -> tuple[dict[str, gee.Fit], Sums]:
    """Both fits, and the sums of `beside`: columns and a fold that share the first pass."""
    columns = ["t", "pseudo", "weight", *fixed.columns.values()]
    width = max(len(fixed.names), len(grid) if model.correlation != "independence" else 0)
    extra: list[Sums] = []

    def scan(fold: Fold) -> Sums:
        if extra or beside is None:
            return table.scan(columns, width, fold)
        both = partial(_both, fold, beside[1])
        sums = table.scan(columns + beside[0], max(width, len(beside[0])), both)
        extra.append(sums.get("beside", {}))
        return sums

    fits = gee.solve(scan, fixed, grid, model, tau)
    return fits, extra[0] if extra else {}


def _both(fold: Fold, beside: Fold, batch: pd.DataFrame) -> Sums:
    return {**fold(batch), "beside": beside(batch)}
