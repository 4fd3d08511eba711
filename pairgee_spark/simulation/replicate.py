"""Analyse one replicate's windows inside one task, with the kernels that a full run uses."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pairgee_spark.config import Config
from pairgee_spark.stats import design, gee, jackknife, trees
from pairgee_spark.stats.forest import Forest
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.stats.predictors import Predictors
from pairgee_spark.stats.trees import ForestSettings

SCHEMA = "fit string, kind string, name string, estimate double, truth double, std_error double"


def analyse_replicate(
    rows: pd.DataFrame,
    config: Config,
    columns: Mapping[str, str],
    predictors: Sequence[str],
    truth: Mapping[str, float],
) -> pd.DataFrame:
    """Rows of `SCHEMA`: each fit's coefficients, and its mean in each window.

    `rows` is a window table with `_subject`. `columns` maps the formula's variables to it.
    """
    rows = rows.sort_values(["_subject", "t"], ignore_index=True)
    rows["pseudo"] = _pseudo(rows, config.windows.tau)
    probability = _probability(rows, config, predictors)
    rows["weight"] = rows["at_risk"] / np.maximum(probability, config.weights.min_probability)
    fixed = _design(rows, config.model.formula, columns)
    grid = np.unique(rows["t"])
    fits = gee.solve(lambda fold: fold(rows), fixed, grid, config.model, config.windows.tau)

    true_beta = np.array([truth[name] for name in fixed.names])
    true_means = pd.Series(fixed.matrix(rows) @ true_beta).groupby(rows["t"]).mean()
    tables = []
    for name, weight in (("weighted", rows["weight"]), ("unweighted", rows["at_risk"])):
        fit = fits[name].estimates(fixed, config.model)
        means = (weight * rows["pseudo"]).groupby(rows["t"]).sum() / weight.groupby(rows["t"]).sum()
        coefficients = {"name": fit.names, "estimate": fit.beta, "std_error": fit.bse.to_numpy()}
        windows = {"name": [f"{t:g}" for t in grid], "estimate": means, "truth": true_means}
        tables += [
            pd.DataFrame({"fit": name, "kind": "coefficient", "truth": true_beta, **coefficients}),
            pd.DataFrame({"fit": name, "kind": "window", **windows}),
        ]
    return pd.concat(tables, ignore_index=True)


def _pseudo(rows: pd.DataFrame, tau: float) -> np.ndarray:
    values = np.full(len(rows), np.nan)
    for _, window in rows.loc[rows["at_risk"] == 1, ["t", "time", "event"]].groupby("t"):
        time, status = window["time"].to_numpy(), window["event"].to_numpy()
        values[window.index] = jackknife.pseudo_values(time, status, np.ones(len(time)), tau)
    return values


def _probability(rows: pd.DataFrame, config: Config, columns: Sequence[str]) -> np.ndarray:
    levels = {c: sorted(rows[c].dropna().unique()) for c in columns if rows[c].dtype == object}
    predictors = Predictors(tuple(columns), levels)
    plan = ForestSettings.of(config.weights, rows["_subject"].nunique())
    shares = rows.groupby("t")["at_risk"].mean()
    training = rows[rows["t"].map(shares) < 1]
    if training.empty:
        return np.ones(len(rows))
    bucket = plan.bucket(training["_subject"])
    groves = (
        trees.grow(plan, predictors, task, training[bucket == task % plan.pools])
        for task in range(plan.tasks)
    )
    return Forest.of(groves, predictors, shares).probability(rows)


def _design(rows: pd.DataFrame, text: str, columns: Mapping[str, str]) -> design.Design:
    formula = ParsedFormula(text)
    probes = formula.probes([name for name, c in columns.items() if rows[c].dtype == object])
    if not probes:
        return design.build_design(formula, columns, None)
    everything = rows.assign(_count=1, _copies=1, _order=np.arange(len(rows)))
    return design.build_design(formula, columns, design.survey(everything, probes, columns))
