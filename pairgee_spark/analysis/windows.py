"""The first step of a run: from the input tables to the window table and what is known of it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pairgee_spark.analysis.cohort import CohortSource
from pairgee_spark.analysis.state import Run, WindowTable
from pairgee_spark.config import Config
from pairgee_spark.config.analysis import Model
from pairgee_spark.config.inputs import InputConfig
from pairgee_spark.config.parsing import plain
from pairgee_spark.errors import ConfigError, DataError
from pairgee_spark.intake.checks.guards import review_cohort
from pairgee_spark.records.cohort import Cohort, Covariate, case_columns
from pairgee_spark.records.grid import Grid
from pairgee_spark.records.notices import Notice, attrition_steps, notice
from pairgee_spark.records.serial import from_json, to_json
from pairgee_spark.records.windows import WindowCounts, WindowSummary
from pairgee_spark.spark.blocks import Blocks
from pairgee_spark.stages.cells import Curves
from pairgee_spark.stages.clusters import number_of
from pairgee_spark.stages.profile import Profile, profile_of
from pairgee_spark.stages.windows import Rules, history_columns, partitions_for, window_blocks
from pairgee_spark.stats import correlation
from pairgee_spark.storage.workspace import Stage

_MOSTLY_INSIDE = 0.8


def expand_windows(source: CohortSource, run: Run) -> WindowTable:
    """Read the cohort and lay out its windows, unless an earlier run has left them."""
    config = run.config

    def build(stage: Stage) -> dict[str, Any]:
        cohort = source.read(stage)
        grid, partitions = grid_of(cohort, config)
        check_correlation(config.model, cohort.death_count, grid.count)
        rows = window_blocks(cohort, grid, rules_of(config), partitions)
        blocks = stage.save_blocks("windows", rows)
        summary, profile = summarise(blocks, cohort.covariates, config)
        summary = replace(summary, start_names=source.start_names, partitions=partitions)
        return to_json(_with_account(summary, profile, cohort, config))

    with run.timed("windows"):
        inputs = source.inputs
        tables = {name: plain(getattr(config, name)) for name in InputConfig.__dataclass_fields__}
        settings = [tables, source.covariates, plain(rules_of(config)), plain(config.windows)]
        settings += [config.model.cluster, case_columns(config)]
        depends_on = inputs.fingerprint and [inputs.fingerprint, settings, config.model.strata]
        stage = run.workspace.stage("layout", depends_on, build)
    if stage.reused:
        run.reused.append("windows")
    summary = from_json(WindowSummary, stage.facts)
    return WindowTable(
        stage.load_blocks("windows"),
        summary,
        inputs={"fingerprint": inputs.fingerprint, "tables": inputs.versions},
        key=stage.key,
        folder=stage.folder,
        invalid=(stage, "invalid") if summary.details.get("invalid_rows") else None,
    )


def summarise(
    rows: Blocks, covariates: Sequence[Covariate], config: Config
) -> tuple[WindowSummary, Profile]:
    """All that the windows themselves tell. What the reading of the input found is left empty."""
    strata = [c.column for c in covariates if c.name in config.model.strata]
    clustered = bool(config.model.cluster)
    profile = profile_of(rows, Curves(config.windows.tau, strata), covariates, clustered)
    curves, totals = profile.curves, profile.totals
    events = int(curves["events"].sum())
    # A bare table of windows has no tallies, and shows only the events that its windows hold.
    totals = Counter({"events": events, "_captured": events} | totals)
    counts = curves.groupby("t")[["rows", "at_risk", "events", "short"]].sum().astype(int)
    summary = WindowSummary(
        covariates=list(covariates),
        start_names=[],
        history=history_columns(config.history),
        has_earlier_history=_has_earlier_history(config, totals["with_history"]),
        levels=profile.levels,
        windows=[WindowCounts(**row) for row in counts.reset_index().to_dict("records")],
        subjects=totals["subjects"],
        deaths=totals["died"],
        events=totals["events"] + totals["fatal"] * (config.model.death == "event"),
        captured_events=totals["_captured"],
        just_left=totals["_just_left"],
        early_rows=int(curves["early"].sum()),
        longest_curve=int(curves["early"].max()),
        partitions=1,
        attrition=[],
        warnings=[],
        details={},
        episodes=totals.get("merged"),
        typical_episode=profile.typical_episode,
        share_inside=profile.share_inside,
        clusters=number_of(profile.clusters) if clustered else None,
    )
    return summary, profile


def grid_of(cohort: Cohort, config: Config) -> tuple[Grid, int]:
    """The window starts, and how many partitions suit the work of expanding them."""
    grid = Grid.of(config.windows, cohort.longest_follow_up)
    return grid, partitions_for(cohort.episode_count + cohort.subject_count * grid.count)


def rules_of(config: Config) -> Rules:
    model = config.model
    return Rules(config.history, model.outcome, model.death, config.merge_gap, config.washout)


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


def _with_account(
    summary: WindowSummary, profile: Profile, cohort: Cohort, config: Config
) -> WindowSummary:
    """Add the attrition and the warnings, and refuse windows that leave nothing to fit."""
    totals = profile.totals
    attrition = cohort.attrition + attrition_steps(
        "episodes",
        cohort.episode_count,
        ("unmatched", "subject not in the cohort", totals["matched"]),
        ("after_follow_up", "starts after follow-up or death", totals["timely"]),
        ("merged", "merged into another episode", totals["merged"]),
    )
    tables = list(dict.fromkeys(step.table for step in attrition))
    attrition.sort(key=lambda step: tables.index(step.table))
    guards = review_cohort(attrition, summary.windows, cohort.longest_follow_up, config)
    warnings = [*cohort.warnings, *guards]
    _refuse_nothing_to_fit(summary, config)
    warnings += _mostly_inside(summary, config)
    return replace(summary, attrition=attrition, warnings=warnings, details=cohort.details)


def _refuse_nothing_to_fit(summary: WindowSummary, config: Config) -> None:
    recovery = config.model.outcome == "recovery"
    if not any(window.at_risk for window in summary.windows):
        cause = (
            "no subject is inside an episode at any window's start, so nobody can recover. Check "
            "the episodes' start and end, or lower windows.every"
            if recovery
            else "every subject is inside an episode at every window's start. Check the episodes' "
            "start and end: an empty end means that the episode never ends, and rows that cover "
            "all of follow-up belong under `states`"
        )
        raise DataError(f"episodes: nobody is at risk in any window, because {cause}.")
    if not any(window.events for window in summary.windows):
        raise DataError(
            f"episodes: no window holds {'a recovery' if recovery else 'an onset'}, so there is "
            f"nothing to fit. {summary.events:,} fall within follow-up. Check that the episodes "
            "and the subjects give their times in the same unit and from the same origin, and "
            "that windows.tau, windows.until and windows.unit are as you mean them."
        )


def _mostly_inside(summary: WindowSummary, config: Config) -> list[Notice]:
    at_risk = sum(window.at_risk for window in summary.windows) / summary.rows
    inside = at_risk if config.model.outcome == "recovery" else 1 - at_risk
    if inside <= _MOSTLY_INSIDE or config.episodes is None:
        return []
    message = (
        "episodes: they cover nearly all of follow-up, since subjects are inside one at more than "
        f"{_MOSTLY_INSIDE:.0%} of the window starts. If the rows are spells at risk, or one row "
        "for each state, the two states are swapped or merged: describe the table under `states`. "
        "For spells at risk, keep start and end, and name the flag of an onset at a row's end as "
        "states.event. For a row for each state, give states.state and states.episode."
    )
    return [notice("suspect_shape", message)]


def _has_earlier_history(config: Config, with_history: int) -> bool:
    """`with_history` counts the subjects whose history begins before time zero."""
    if config.periods:
        return with_history > 0
    if config.history.lookback is not None:
        return config.history.lookback > 0
    if config.omop:
        return bool(config.omop.cohort or config.omop.index)
    return config.subjects is not None and config.subjects.history_start is not None
