"""Each stage of the method on its own, from Spark DataFrames to a Spark DataFrame.

These take tables with fixed column names, and times as numbers from time zero:

- subjects: `subject_id`, `end`, optionally `death` and `history_start`, and any covariates
- episodes: `subject_id`, `start`, `end`

They check their input as a run does, but give no diagnostics or warnings, and store nothing but
cleaned copies of the input. Those go below `scratch`, which a cluster requires and you must clear,
or else to a temporary folder.
Spark recomputes a DataFrame for each action, so at scale write each result and read it back.
"""

import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pairgee_spark.analysis.windows import (
    WINDOW_START,
    check_correlation,
    grid_of,
    read_cohort,
    rules_of,
)
from pairgee_spark.config import Config, load_config
from pairgee_spark.config.analysis import Model, Weights
from pairgee_spark.config.parsing import checked
from pairgee_spark.errors import ConfigError, DataError, suggestion
from pairgee_spark.intake import open_inputs
from pairgee_spark.locations import files
from pairgee_spark.records.cohort import Cohort, Covariate, stored_names
from pairgee_spark.spark.parts import Parts
from pairgee_spark.stages import model as modelling
from pairgee_spark.stages import profile, pseudo, pseudo_join, weights
from pairgee_spark.stages.design import fix_design
from pairgee_spark.stages.episodes import merged_episodes
from pairgee_spark.stages.passes import WindowTable
from pairgee_spark.stages.windows import (
    only_windows,
    partitions_for,
    window_rows,
    with_subject_hash,
)
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.stats.predictors import Predictors
from pairgee_spark.stats.trees import ForestSettings
from pairgee_spark.storage.workspace import Workspace

__all__ = ["add_pseudo_observations", "add_weights", "expand_windows", "fit_gee", "merge_episodes"]
_DEATHS = "_deaths"


def merge_episodes(
    subjects: DataFrame,
    episodes: DataFrame,
    *,
    merge_gap: float = 0,
    washout: float = 0,
    scratch: str | None = None,
) -> DataFrame:
    """`subject_id`, `start` and `end` of the merged episodes. A censored end is null."""
    settings = {"windows": {"tau": 1}, "model": {"formula": "1", "death": "censor"}}
    cohort, _ = _read(subjects, episodes, merge_gap, washout, scratch, settings)
    partitions = partitions_for(cohort.episode_count + cohort.subject_count)
    return merged_episodes(cohort, merge_gap, washout, partitions)


def expand_windows(
    subjects: DataFrame,
    episodes: DataFrame,
    *,
    tau: float,
    every: float | None = None,
    until: float | None = None,
    covariates: Sequence[str] = (),
    outcome: str = "onset",
    death: str | None = None,
    history: Mapping[str, Any] | None = None,
    merge_gap: float = 0,
    washout: float = 0,
    scratch: str | None = None,
) -> DataFrame:
    """`subject_id`, `t`, `at_risk`, `time`, `event`, the covariates and the history covariates.

    A covariate whose name is one of ours, such as `weight`, becomes `covariate_weight`, and the
    later stages find it by its own name. Where subjects die, `_deaths` tells `fit_gee` so.
    """
    settings = {
        "windows": {"tau": tau, "every": every, "until": until},
        "history": history,
        "weights": {"covariates": covariates},
        "model": {"formula": "1", "outcome": outcome, "death": death},
    }
    cohort, config = _read(subjects, episodes, merge_gap, washout, scratch, settings)
    grid, partitions = grid_of(cohort, config)
    rows = only_windows(window_rows(cohort, grid, rules_of(config), partitions)).drop("_subject")
    return rows.withColumn(_DEATHS, F.lit(cohort.death_count)) if cohort.death_count else rows


def add_pseudo_observations(
    windows: DataFrame, *, tau: float, strata: Sequence[str] = ()
) -> DataFrame:
    """Add `pseudo`, from `t`, `at_risk`, `time`, `event` and, where deaths compete, `died`."""
    _require(windows, ["subject_id", "t", "at_risk", "time", "event"])
    strata = list(_columns(windows, strata).values())
    rows = pseudo.with_cells(windows, tau, strata)
    early = profile.count_curves(Parts(rows), tau)["early"]
    curves = pseudo.Curves(tau, int(early.max()), int(early.sum()))
    table = pseudo_join.pseudo_table(rows, curves, lambda counts: counts)
    return pseudo_join.with_pseudo(rows, table, curves, curves.early)


def add_weights(windows: DataFrame, predictors: Sequence[str] = (), **settings: Any) -> DataFrame:
    """Add `probability` and `weight`, from `t`, the `predictors` and every `history_` column.

    Further keywords are keys of the configuration's `weights`.
    """
    options = checked(Weights, settings, "weights")
    if options.method == "none":
        return weights.Weigher(options).add_to(windows)
    history = [column for column in windows.columns if column.startswith("history_")]
    named = _columns(windows, [*predictors, *options.covariates]).values()
    own = sorted({*named} - {"t", *history}, key=str.lower)
    _require(windows, ["subject_id", "t", "at_risk"])
    types = dict(windows.dtypes)
    text = [Covariate(name, name, True, True) for name in own if types[name] == "string"]
    chosen = Predictors(("t", *own, *history), profile.find_levels(windows, text))
    shares = pd.Series(dict(windows.groupBy("t").agg(F.avg("at_risk")).collect())).sort_index()
    subjects = windows.select("subject_id").distinct().count()
    rows = with_subject_hash(windows)
    forest = weights.grow_forest(
        Parts(rows), ForestSettings.of(options, subjects), chosen, shares, subjects
    )
    return weights.Weigher(options, forest).add_to(rows).drop("_subject")


def fit_gee(windows: DataFrame, formula: str, *, tau: float, **settings: Any) -> DataFrame:
    """The coefficient table of both fits, with the columns `fit` and `converged`.

    `windows` needs `subject_id`, `t`, `pseudo` and `weight`, and must keep the rows that are not
    at risk. Further keywords are keys of the configuration's `model`, such as `link`.
    """
    for key in sorted({"outcome", "death", "strata"} & set(settings)):
        raise ConfigError(f"fit_gee: '{key}' belongs to an earlier stage. Pass it there.")
    model = checked(Model, {**settings, "formula": formula}, "model")
    parsed = ParsedFormula(formula)
    _require(windows, ["subject_id", "t", "pseudo", "weight"])
    rows = pd.Series(dict(windows.groupBy("t").count().collect())).sort_index()
    deaths = windows.select(_DEATHS).head(1)[0][0] if _DEATHS in windows.columns else 0
    check_correlation(model, deaths, len(rows))
    design = fix_design(windows, parsed, _columns(windows, parsed.variables), rows.sum())
    subjects = windows.select("subject_id").distinct().count()
    table = WindowTable(Parts(windows), subjects, partitions_for(int(rows.sum())))
    fits, _ = modelling.solve_gee(table, design, rows.index.to_numpy(float), model, tau)
    tables = [
        fit.estimates(design, model).table().assign(fit=name, converged=fit.converged)
        for name, fit in fits.items()
    ]
    records = pd.concat(tables).reset_index()
    return windows.sparkSession.createDataFrame(records.to_numpy().tolist(), list(records.columns))


def _read(
    subjects: DataFrame,
    episodes: DataFrame,
    merge_gap: float,
    washout: float,
    scratch: str | None,
    settings: Mapping[str, Any],
) -> tuple[Cohort, Config]:
    optional = {name: name for name in ("death", "history_start") if name in subjects.columns}
    times = {"start": "start", "end": "end", "merge_gap": merge_gap, "washout": washout}
    config = load_config(
        {
            "subjects": {"data": subjects, "id": "subject_id", "end": "end", **optional},
            "episodes": {"data": episodes, "id": "subject_id", **times},
            "output": {"path": scratch and files.join(scratch, uuid.uuid4().hex)},
            **settings,
        }
    )
    spark = subjects.sparkSession
    with Workspace(spark, config.output) as workspace:
        return read_cohort(open_inputs(spark, config), config, workspace), config


def _columns(windows: DataFrame, names: Sequence[str]) -> dict[str, str]:
    """The column of each covariate. `weight`, `time` and the like never mean our own columns."""
    columns = stored_names(list(dict.fromkeys(names)))
    for name, column in columns.items():
        if column not in windows.columns and name.startswith("history_"):
            columns[name] = name
        elif column not in windows.columns and name in WINDOW_START:
            columns[name] = "t"
    _require(windows, list(columns.values()))
    return columns


def _require(windows: DataFrame, columns: Sequence[str]) -> None:
    absent = [name for name in columns if name not in windows.columns]
    if absent:
        raise DataError(
            *(
                f"windows: no column '{name}'. {suggestion(name, windows.columns)}"
                for name in absent
            )
        )
