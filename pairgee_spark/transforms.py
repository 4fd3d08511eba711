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
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from pairgee_spark.analysis.cohort import WINDOW_START, CohortSource
from pairgee_spark.analysis.windows import check_correlation, grid_of, rules_of
from pairgee_spark.config import Config, load_config
from pairgee_spark.config.analysis import Model, Weights
from pairgee_spark.config.parsing import checked
from pairgee_spark.errors import ConfigError, DataError, suggestion
from pairgee_spark.locations import files
from pairgee_spark.records.cohort import Cohort, Covariate, stored_names
from pairgee_spark.spark.spark_blocks import SparkBlocks
from pairgee_spark.stages import memory, model, pseudo, weights
from pairgee_spark.stages.cells import Curves
from pairgee_spark.stages.design import fix_design
from pairgee_spark.stages.episodes import merged_episodes
from pairgee_spark.stages.history import CLOCK
from pairgee_spark.stages.packing import in_subject_order, pack_windows
from pairgee_spark.stages.profile import find_levels, profile_of
from pairgee_spark.stages.windows import partitions_for, window_rows, with_subject_hash
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.stats.predictors import Predictors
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
    """Merge each subject's overlapping, nested and adjacent episodes.

    Args:
        subjects: A row for each subject, as the module describes.
        episodes: A row for each episode. A null `end` means that it is still going on.
        merge_gap: An episode that starts this soon after another ends joins it.
        washout: Time added to the end of every episode.
        scratch: A folder for cleaned copies of the input, which the whole cluster shares.

    Returns:
        `subject_id`, `start` and `end`. An end at or after that of follow-up is null.

    Example:
        >>> subjects = spark.createDataFrame([(1, 60.0)], ["subject_id", "end"])
        >>> stays = [(1, 10.0, 14.0), (1, 14.0, 20.0)]
        >>> episodes = spark.createDataFrame(stays, ["subject_id", "start", "end"])
        >>> merge_episodes(subjects, episodes).collect()
        [Row(subject_id=1, start=10.0, end=20.0)]
    """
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
    """Lay out each subject's follow-up windows, with their history covariates.

    Args:
        subjects: A row for each subject, as the module describes.
        episodes: A row for each episode.
        tau: The horizon τ.
        every: The spacing of window starts. By default τ.
        until: No window ends later. By default the longest follow-up.
        covariates: Columns of `subjects` to carry along. One whose name is ours, such as `weight`,
            becomes `covariate_weight`, and the later stages find it by its own name.
        outcome: `onset`, or `recovery` for the end of an episode.
        death: `censor`, `event` or `competing`. Required where `subjects` has `death`.
        history: The configuration's block of that name. Its memory is learnt here, which takes
            two passes over the windows; `{"memory": "whole"}` takes none.
        merge_gap: An episode that starts this soon after another ends joins it.
        washout: Time added to the end of every episode.
        scratch: A folder for cleaned copies of the input, which the whole cluster shares.

    Returns:
        `subject_id`, `t`, `at_risk`, `time`, `event`, the covariates and the history covariates.
        Where subjects die, `_deaths` tells `fit_gee` so.

    Example:
        >>> subjects = spark.createDataFrame([(1, 60.0)], ["subject_id", "end"])
        >>> episodes = spark.createDataFrame([(1, 25.0, 35.0)], ["subject_id", "start", "end"])
        >>> windows = expand_windows(subjects, episodes, tau=30)
        >>> sorted(map(tuple, windows.select("t", "at_risk", "time", "event").collect()))
        [(0.0, 1, 25.0, 1), (30.0, 0, 5.0, 1)]
    """
    settings = {
        "windows": {"tau": tau, "every": every, "until": until},
        "history": history,
        "weights": {"covariates": covariates},
        "model": {"formula": "1", "outcome": outcome, "death": death},
    }
    cohort, config = _read(subjects, episodes, merge_gap, washout, scratch, settings)
    grid, partitions = grid_of(cohort, config)
    rows = in_subject_order(window_rows(cohort, grid, rules_of(config), partitions), partitions)
    blocks: Any = pack_windows(rows, partitions)
    if CLOCK in blocks.columns:
        at_risk = int(profile_of(blocks, Curves(tau)).curves["at_risk"].sum())
        blocks = memory.with_memory(blocks, tau, memory.learn_memory(blocks, tau, at_risk))
    rows = blocks.select([name for name in blocks.columns if name[0] != "_"]).to_frame()
    return rows.withColumn(_DEATHS, F.lit(cohort.death_count)) if cohort.death_count else rows


def add_pseudo_observations(
    windows: DataFrame, *, tau: float, strata: Sequence[str] = ()
) -> DataFrame:
    """Add the jackknife pseudo-observations of each window's restricted mean.

    Args:
        windows: With `subject_id`, `t`, `at_risk`, `time`, `event` and, if deaths compete, `died`.
        tau: The horizon τ.
        strata: Columns whose values get survival curves of their own.

    Returns:
        The same rows with `pseudo`, which is null where the subject is not at risk.

    Example:
        >>> rows = [(1, 0.0, 1, 3.0, 1), (2, 0.0, 1, 12.0, 0)]
        >>> windows = spark.createDataFrame(rows, ["subject_id", "t", "at_risk", "time", "event"])
        >>> found = add_pseudo_observations(windows, tau=10)
        >>> sorted(round(row.pseudo, 6) for row in found.collect())
        [3.0, 10.0]
    """
    _require(windows, ["subject_id", "t", "at_risk", "time", "event"])
    curves = Curves(tau, list(_columns(windows, strata).values()))
    windows, partitions = (
        windows.drop("pseudo", *weights.AUGMENTED),
        partitions_for(windows.count()),
    )
    # The blocks are made twice, to count cells and to place values, so their order must be fixed.
    order = dict.fromkeys(["subject_id", *curves.columns(windows.columns)])
    rows = windows.repartition(partitions, "subject_id").sortWithinPartitions(*order)
    blocks: Any = SparkBlocks.pack(rows, partitions)
    early = profile_of(blocks, curves).curves["early"]
    blocks = pseudo.with_pseudo_observations(blocks, curves, int(early.max()), int(early.sum()))
    return blocks.to_frame()


def add_weights(windows: DataFrame, predictors: Sequence[str] = (), **settings: Any) -> DataFrame:
    """Add each row's out-of-bag probability of being at risk, and its weight.

    Args:
        windows: With `subject_id`, `t` and `at_risk`. The forest sees `t` and every column that
            starts with `history_`.
        predictors: Further columns for the forest, such as the formula's variables.
        **settings: Keys of the configuration's `weights`, such as `trees` and `seed`.

    Returns:
        The same rows with `probability` and `weight`. Where they have `pseudo`, and `outcome_trees`
        is not 0, they also get `pseudo_expected` and `pseudo_augmented` for the doubly robust fit.

    Example:
        >>> rows = [(i, 0.0, i % 2) for i in range(200)]
        >>> windows = spark.createDataFrame(rows, ["subject_id", "t", "at_risk"])
        >>> round(add_weights(windows, trees=20).groupBy().avg("weight").first()[0], 1)
        1.0
    """
    options = checked(Weights, settings, "weights")
    _require(windows, ["subject_id", "t", "at_risk"])
    counts = _by_window(windows, F.count(F.lit(1)).alias("rows"), F.avg("at_risk").alias("share"))
    partitions = partitions_for(int(counts["rows"].sum()))
    rows = with_subject_hash(in_subject_order(windows.drop(*weights.AUGMENTED), partitions))
    blocks: Any = SparkBlocks.pack(rows, partitions)
    forests = None
    if options.method != "none":
        history = [column for column in windows.columns if column.startswith("history_")]
        named = _columns(windows, [*predictors, *options.covariates]).values()
        own = sorted({*named} - {"t", *history}, key=str.lower)
        types = dict(windows.dtypes)
        text = [Covariate(name, name, True, True) for name in own if types[name] == "string"]
        chosen = Predictors(("t", *own, *history), find_levels(blocks, text))
        subjects = windows.select("subject_id").distinct().count()
        forests = weights.grow_forests(blocks, options, chosen, counts["share"], subjects)
    blocks = weights.with_weights(blocks, forests, options.min_probability)
    return blocks.to_frame().drop("_subject")


def fit_gee(windows: DataFrame, formula: str, *, tau: float, **settings: Any) -> DataFrame:
    """Solve the weighted and the unweighted GEE, and the doubly robust one where it can be.

    Args:
        windows: With `subject_id`, `t`, `pseudo` and `weight`, and `pseudo_augmented` for the third
            fit. It must keep the rows that are not at risk.
        formula: The right-hand side, such as "treated + age".
        tau: The horizon τ.
        **settings: Keys of the configuration's `model`, such as `link` and `correlation`.

    Returns:
        A row for each `fit` and `term`, with `estimate`, `std_error`, `statistic`, `ci_low`,
        `ci_high`, `p_value` and `converged`.

    Example:
        >>> rows = [(i, 0.0, float(i), 1.0 + (i == 3)) for i in range(4)]
        >>> windows = spark.createDataFrame(rows, ["subject_id", "t", "pseudo", "weight"])
        >>> [(r.fit, round(r.estimate, 6)) for r in fit_gee(windows, "1", tau=5).collect()]
        [('weighted', 1.8), ('unweighted', 1.5)]
    """
    for key in sorted({"outcome", "death", "strata"} & set(settings)):
        raise ConfigError(f"fit_gee: '{key}' belongs to an earlier stage. Pass it there.")
    options = checked(Model, {**settings, "formula": formula}, "model")
    parsed = ParsedFormula(formula)
    _require(windows, ["subject_id", "t", "pseudo", "weight"])
    counts = _by_window(windows, F.count(F.lit(1)).alias("rows"))["rows"]
    deaths = windows.select(_DEATHS).head(1)[0][0] if _DEATHS in windows.columns else 0
    check_correlation(options, deaths, len(counts))
    design = fix_design(windows, parsed, _columns(windows, parsed.variables), int(counts.sum()))
    robust, partitions = "pseudo_augmented" in windows.columns, partitions_for(int(counts.sum()))
    used = ["t", "pseudo", "weight", *["pseudo_augmented"] * robust, *design.columns.values()]
    rows = with_subject_hash(in_subject_order(windows, partitions))
    blocks = SparkBlocks.pack(rows.select("_subject", *dict.fromkeys(used)), partitions)
    fits, _ = model.solve_gee(blocks, design, counts.index.to_numpy(float), options, tau, robust)
    tables = [
        fit.estimates(design).table().assign(fit=name, converged=fit.converged)
        for name, fit in fits.items()
    ]
    records = pd.concat(tables).reset_index()
    return windows.sparkSession.createDataFrame(records.to_numpy().tolist(), list(records.columns))


def _by_window(windows: DataFrame, *totals: Column) -> pd.DataFrame:
    found = windows.groupBy("t").agg(*totals)
    return pd.DataFrame(found.collect(), columns=found.columns).set_index("t").sort_index()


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
        return CohortSource(config, workspace).read(), config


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
