"""The first stage of a run: from the input tables to the window table and what is known of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame

from pairgee_spark.analysis.routes import Direct, ThroughSpark
from pairgee_spark.config import Config
from pairgee_spark.config.analysis import Model
from pairgee_spark.config.inputs import InputConfig
from pairgee_spark.config.parsing import plain
from pairgee_spark.errors import ConfigError, DataError
from pairgee_spark.intake import Inputs, build_cohort
from pairgee_spark.records.cohort import Cohort, Covariate
from pairgee_spark.records.grid import Grid
from pairgee_spark.records.notices import AttritionStep, attrition_steps
from pairgee_spark.records.serial import to_json
from pairgee_spark.records.windows import WindowCounts, WindowSummary
from pairgee_spark.stages import profile
from pairgee_spark.stages.pseudo import with_cells
from pairgee_spark.stages.windows import (
    FLAGS,
    TALLIES,
    Rules,
    history_columns,
    partitions_for,
    window_rows,
)
from pairgee_spark.stats import correlation
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.stats.predictors import Predictors
from pairgee_spark.storage.workspace import Stage, Workspace

WINDOW_START = ("t", "window_start")
"""Names for the window's start in a formula. A column of the user's takes precedence."""


def predictors_of(layout: WindowSummary, config: Config) -> Predictors:
    columns = predictor_columns(layout.stored, config)
    return Predictors(columns, {c: layout.levels[c] for c in columns if c in layout.levels})


def variable_columns(stored: Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    """The table's column for each variable. One that is no covariate is the window's start."""
    return {name: stored.get(name, "t") for name in names}


def predictor_columns(stored: Mapping[str, str], config: Config) -> tuple[str, ...]:
    """t, the formula's variables, `weights.covariates` and the history, in a fixed order."""
    names = [*ParsedFormula(config.model.formula).variables, *config.weights.covariates]
    own = sorted(set(variable_columns(stored, names).values()) - {"t"}, key=str.lower)
    return ("t", *own, *history_columns(config.history))


def lay_out(inputs: Inputs, config: Config, workspace: Workspace) -> Stage:
    """The stage that holds the table "windows". Its facts are the fields of `WindowSummary`."""
    names = wanted_covariates(inputs, config)
    rules = rules_of(config)

    def build(stage: Stage) -> dict[str, Any]:
        cohort = build_cohort(inputs, config, names, stage)
        grid, partitions = grid_of(cohort, config)
        check_correlation(config.model, cohort.death_count, grid.count)
        strata = [c.column for c in cohort.covariates if c.name in config.model.strata]
        rows = with_cells(window_rows(cohort, grid, rules, partitions), config.windows.tau, strata)
        route = Direct if stage.direct else ThroughSpark
        curves = route.save_layout(rows, config.windows.tau, partitions, stage)
        return to_json(_describe(stage.load("windows"), curves, cohort, inputs, config, partitions))

    sources = {name: plain(getattr(config, name)) for name in InputConfig.__dataclass_fields__}
    settings = [sources, names, plain(rules), plain(config.windows), config.model.strata]
    settings.append(workspace.is_direct)
    return workspace.stage("layout", inputs.fingerprint and [inputs.fingerprint, settings], build)


def read_cohort(inputs: Inputs, config: Config, workspace: Workspace) -> Cohort:
    """The cohort alone, for work that does not store its windows."""
    built = []

    def build(stage: Stage) -> dict[str, Any]:
        built.append(build_cohort(inputs, config, wanted_covariates(inputs, config), stage))
        return {}

    workspace.stage("cohort", None, build)
    return built[0]


def grid_of(cohort: Cohort, config: Config) -> tuple[Grid, int]:
    """The window starts, and how many partitions suit the work of expanding them."""
    grid = Grid.of(config.windows, cohort.longest_follow_up)
    return grid, partitions_for(cohort.episode_count + cohort.subject_count * grid.count)


def rules_of(config: Config) -> Rules:
    model = config.model
    return Rules(config.history, model.outcome, model.death, config.merge_gap, config.washout)


def wanted_covariates(inputs: Inputs, config: Config) -> list[str]:
    formula = ParsedFormula(config.model.formula)
    names = dict.fromkeys([*formula.variables, *config.weights.covariates, *config.model.strata])
    return [name for name in names if name not in _start_names(inputs)]


def _start_names(inputs: Inputs) -> list[str]:
    return [name for name in WINDOW_START if not inputs.has_covariate(name)]


def check_correlation(model: Model, deaths: int, windows: int) -> None:
    if model.correlation == "independence":
        return
    if deaths:
        raise ConfigError(
            f"model.correlation: '{model.correlation}' is biased when subjects die during "
            f"follow-up, as {deaths:,} do here: how many windows they have depends on their "
            "outcome. Use 'independence'; the sandwich errors still allow for correlation."
        )
    if windows > correlation.MAX_WINDOWS:
        raise ConfigError(
            f"model.correlation: '{model.correlation}' takes at most {correlation.MAX_WINDOWS} "
            f"windows, and there are {windows:,}. Raise windows.every, or use 'independence'."
        )


def describe_covariates(rows: DataFrame, covariates: Sequence[Covariate]) -> dict[str, Any]:
    """The fields of `WindowSummary` that depend on which covariates the table has."""
    return {
        "covariates": list(covariates),
        "levels": profile.find_levels(rows, covariates),
    }


def _describe(
    rows: DataFrame,
    curves: pd.DataFrame,
    cohort: Cohort,
    inputs: Inputs,
    config: Config,
    partitions: int,
) -> WindowSummary:
    totals = {name: int(curves[name].sum()) for name in ("early", *FLAGS, *TALLIES)}
    if cohort.episode_count and not totals["_matched"]:
        raise DataError(
            f"episodes: none of the {cohort.episode_count:,} episodes matches a subject of the "
            "cohort. Check that the two 'id' columns hold the same kind of id, spelled the same "
            "way (007 is not 7), and that subjects.where leaves the subjects you mean."
        )
    windows = curves.groupby("t")[["rows", "at_risk", "events", "short"]].sum().astype(int)
    return WindowSummary(
        **describe_covariates(rows, cohort.covariates),
        start_names=_start_names(inputs),
        history=history_columns(config.history),
        has_earlier_history=_has_earlier_history(config),
        windows=[WindowCounts(**row) for row in windows.reset_index().to_dict("records")],
        subjects=cohort.subject_count,
        deaths=cohort.death_count,
        events=totals["_events"],
        captured_events=totals["_captured"],
        just_left=totals["_just_left"],
        early_rows=totals["early"],
        longest_curve=int(curves["early"].max()),
        partitions=partitions,
        attrition=cohort.attrition + _episode_attrition(cohort.episode_count, totals),
        warnings=cohort.warnings,
        details=cohort.details,
    )


def _has_earlier_history(config: Config) -> bool:
    if config.history.lookback is not None:
        return config.history.lookback > 0
    if config.omop:
        return bool(config.omop.cohort or config.omop.index)
    return config.subjects is not None and config.subjects.history_start is not None


def _episode_attrition(valid: int, totals: Mapping[str, int]) -> list[AttritionStep]:
    remaining = {
        "subject not in the cohort": totals["_matched"],
        "starts after follow-up or death": totals["_timely"],
        "merged into another episode": totals["_merged"],
    }
    return attrition_steps("episodes", valid, remaining)
