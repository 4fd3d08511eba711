"""Analyse one replicate's windows inside one task, with the steps that a full run takes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from pairgee_spark.analysis.fitting import solve_gee
from pairgee_spark.analysis.pipeline import estimate
from pairgee_spark.analysis.state import Analysis, WindowTable
from pairgee_spark.analysis.windows import summarise
from pairgee_spark.config import Config
from pairgee_spark.records.cohort import Covariate
from pairgee_spark.simulation.process import TRUE_MEAN
from pairgee_spark.spark.batches import numbers
from pairgee_spark.spark.blocks import Computed, LocalBlocks
from pairgee_spark.stats import design as designs
from pairgee_spark.stats import weighting
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.formula import ParsedFormula


def analyse_replicate(
    rows: LocalBlocks, covariates: Sequence[Covariate], config: Config, truth: Mapping[str, float]
) -> pd.DataFrame:
    """`estimate` and `truth` for each `fit`, `kind` and `name`. The kinds are:

    - `coefficient`, which has a `std_error` too
    - `window`: the mean in one window
    - `noise_free`: a coefficient of the rows' true means, where they are known
    """
    run, windows = Analysis(config), WindowTable(rows, summarise(rows, covariates, config)[0])
    formula = ParsedFormula(config.model.formula)
    columns = windows.summary.columns(formula.variables)
    design = _design(_frame(windows, list(columns.values())), formula, columns)
    windows, solution = estimate(windows, design, run)

    scores = ["t", "at_risk", "pseudo", "weight", "pseudo_augmented", TRUE_MEAN]
    table = _frame(windows, [n for n in (*scores, *columns.values()) if n in windows.rows.columns])
    x, true_beta = design.matrix(table), np.array([truth[name] for name in design.names])
    true_means = pd.Series(x @ true_beta).groupby(table["t"]).mean()
    found = []
    for name, fit in solution.fits.items():
        estimates = {"estimate": fit.beta, "std_error": fit.estimates(design).bse.to_numpy()}
        found.append(_rows(name, "coefficient", design.names, truth=true_beta, **estimates))
        starts, means = [f"{t:g}" for t in true_means.index], _window_means(table, name)
        found.append(_rows(name, "window", starts, estimate=means, truth=true_means))
    if TRUE_MEAN in table:
        # This cohort's own coefficients, had every row's true mean been seen.
        target = np.linalg.lstsq(x, table[TRUE_MEAN], rcond=None)[0]
        for name, fit in solve_gee(_without_noise(windows), design, run).fits.items():
            found.append(_rows(name, "noise_free", design.names, estimate=fit.beta, truth=target))
    return pd.concat(found, ignore_index=True)


def _rows(fit: str, kind: str, names: Sequence[str], **values: object) -> pd.DataFrame:
    return pd.DataFrame({"fit": fit, "kind": kind, "name": names, **values})


def _frame(windows: WindowTable, columns: Sequence[str]) -> pd.DataFrame:
    table = windows.rows.reduce(columns, lambda rows: rows, lambda *both: pa.concat_tables(both))
    assert table is not None
    return table.to_pandas()


def _window_means(table: pd.DataFrame, fit: str) -> pd.Series:
    if fit == "doubly_robust":
        return table.groupby("t")["pseudo_augmented"].mean()
    weight = table["weight" if fit == "weighted" else "at_risk"]
    return (weight * table["pseudo"]).groupby(table["t"]).sum() / weight.groupby(table["t"]).sum()


def _without_noise(windows: WindowTable) -> WindowTable:
    """Each row's true mean stands for its pseudo-observation, now that the forests are grown."""

    def exact(block: pa.Table) -> Computed:
        pseudo = np.where(numbers(block, "at_risk") == 1, numbers(block, TRUE_MEAN), np.nan)
        expected, weight = numbers(block, "pseudo_expected"), numbers(block, "weight")
        fitted = block["pseudo_augmented"].is_valid().to_numpy()
        augmented = np.where(fitted, weighting.augmented(pseudo, expected, weight), np.nan)
        return {"pseudo": pseudo, "pseudo_augmented": augmented}

    columns = ["at_risk", TRUE_MEAN, "weight", "pseudo_expected", "pseudo_augmented"]
    return replace(windows, rows=windows.rows.add(columns, ["pseudo", "pseudo_augmented"], exact))


def _design(rows: pd.DataFrame, formula: ParsedFormula, columns: Mapping[str, str]) -> Design:
    """A replicate is small, so its survey is of every row."""
    probes = formula.probes([name for name, c in columns.items() if rows[c].dtype == object])
    if not probes:
        return designs.build_design(formula, columns, None)
    everything = rows.assign(_count=1, _copies=1, _order=np.arange(len(rows)))
    return designs.build_design(formula, columns, designs.survey(everything, probes, columns))
