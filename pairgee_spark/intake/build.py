"""Assemble the cohort from the opened inputs."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pyspark.sql import DataFrame

from pairgee_spark.config import Config
from pairgee_spark.config.inputs import Measurements
from pairgee_spark.errors import DataError
from pairgee_spark.intake import omop, series
from pairgee_spark.intake.account import Account, Rule, store_invalid_rows
from pairgee_spark.intake.clock import EXACT_RANGE, Clock
from pairgee_spark.intake.episodes import anchor_times, episode_origin, place_episodes
from pairgee_spark.intake.first_pass import absent_columns, read_all
from pairgee_spark.intake.inputs import OMOP_AGE, Inputs
from pairgee_spark.intake.labels import tidy_labels
from pairgee_spark.intake.notes import note_assumptions, warnings_of
from pairgee_spark.intake.reading import ParsedTable
from pairgee_spark.intake.subjects import (
    Entries,
    add_deaths,
    entries_of,
    finish_subjects,
    no_subjects,
    origins,
)
from pairgee_spark.intake.table import Declared
from pairgee_spark.locations.names import quote
from pairgee_spark.records.cohort import Cohort, Covariate, Series, stored_names
from pairgee_spark.records.notices import AttritionStep

if TYPE_CHECKING:
    from pairgee_spark.storage.workspace import Stage

_ROLES = {"person": "subjects", "visit_occurrence": "episodes", "death": "deaths"}


def build_cohort(inputs: Inputs, config: Config, names: Sequence[str], stage: "Stage") -> Cohort:
    """Valid subjects, episodes and measurements, with the covariates `names`.

    Every row that is left out is counted. Invalid rows are saved as the stage's table `invalid`,
    and raise a DataError unless their source has `on_invalid: drop`.
    """
    owners, problems = inputs.owners(names)
    wanted: dict[str, dict[str, str]] = {}
    for i, name in enumerate(names):
        wanted.setdefault(owners.get(name, ""), {})[f"v{i}"] = name
    accounts = {
        name: Account(table, stage, assumptions=list(table.assumptions))
        for name, table in inputs.tables.items()
        if name in wanted or not isinstance(table.source, Measurements)
    }
    absent = {name: absent_columns(table) for name, table in inputs.tables.items()}
    problems = [*(problem for found in absent.values() for problem in found), *problems]
    if problems and not inputs.thorough:
        raise DataError(*problems)
    try:
        sound = {name: account for name, account in accounts.items() if not absent[name]}
        parsed = read_all(sound, config, wanted)
        if not problems:
            cohort = _assemble(parsed, config, names, wanted)
    except DataError as error:
        problems += error.problems
    invalid_rows, faults = store_invalid_rows(list(accounts.values()), stage)
    if problems or faults:
        raise DataError(*faults, *problems)
    if invalid_rows:
        cohort.details["invalid_rows"] = invalid_rows
    attrition = [
        dataclasses.replace(row, table=_ROLES.get(name, name))
        for name, account in accounts.items()
        for row in account.attrition
    ]
    warnings = warnings_of(list(accounts.values()))
    return dataclasses.replace(cohort, attrition=attrition + cohort.attrition, warnings=warnings)


def _assemble(
    parsed: dict[str, ParsedTable],
    config: Config,
    names: Sequence[str],
    wanted: Mapping[str, Mapping[str, str]],
) -> Cohort:
    tables = {_ROLES.get(name, name): rows for name, rows in parsed.items()}
    if not tables["subjects"].statistics["rows"]:
        raise no_subjects(tables["subjects"].account)
    details: dict[str, Any] = {}
    if config.omop:
        details["visit_concepts"] = omop.visit_counts(tables["episodes"].account.table, config.omop)
    for name, rows in parsed.items():
        tidy_labels(rows, wanted.get(name, {}))
    clock = _clock(tables, config)
    entries = _entries(parsed, tables, config, clock)

    stored = stored_names(names)
    columns = {
        stored[name]: omop.age(role) if owner == OMOP_AGE else role
        for owner, roles in wanted.items()
        for role, name in roles.items()
        if not owner.startswith("measurements")
    }
    fixed = list(columns)
    shown = {name: f"v{i}" for i, name in enumerate(names) if stored[name] in columns}
    attrition = []
    if config.scores:
        episodes, scale = (
            series.score_episodes(tables["scores"], config.scores, entries, clock),
            1.0,
        )
        subjects, totals = finish_subjects(
            entries, clock, columns | {"episode_origin": "0L"}, shown
        )
        count = episodes.count()
        attrition = [AttritionStep("episodes", "rows read", 0, count)]
    else:
        columns["episode_origin"] = episode_origin(tables["episodes"], clock)
        subjects, totals = finish_subjects(entries, clock, columns, shown)
        episodes, scale = place_episodes(tables["episodes"], origins(subjects), clock)
        count = tables["episodes"].account.remaining
    note_assumptions(tables, config, clock, totals)

    is_text = {role: text for rows in parsed.values() for role, text in rows.labels.items()}
    declared = {role: said for rows in parsed.values() for role, said in rows.declared.items()}
    core = ["subject_id", "follow_up", "died", "history_start", "episode_origin"]
    return Cohort(
        subjects=subjects.selectExpr(*core, *map(quote, fixed)),
        episodes=episodes,
        episode_scale=scale,
        subject_count=totals["rows"],
        episode_count=count,
        death_count=totals["deaths"],
        longest_follow_up=totals["longest"],
        covariates=tuple(
            Covariate(
                name,
                stored[name],
                is_text[f"v{i}"],
                stored[name] not in fixed,
                **dataclasses.asdict(declared.get(f"v{i}", Declared())),
            )
            for i, name in enumerate(names)
        ),
        series=tuple(
            _series(rows, subjects, clock, {stored[n]: role for role, n in wanted[name].items()})
            for name, rows in parsed.items()
            if name.startswith("measurements")
        ),
        attrition=attrition,
        details=details,
    )


def _clock(tables: Mapping[str, ParsedTable], config: Config) -> Clock:
    subjects, episodes = tables["subjects"], tables.get("episodes") or tables["scores"]
    timeline = episodes if "start" in config.anchors else subjects
    if "start" in timeline.kinds and timeline.kinds["start"] is None:
        table = timeline.account.table
        raise DataError(
            f"{table.name}: no row has a start, so nobody has a time zero. Check its columns."
        )
    origin = "instant" if config.omop else timeline.kinds.get("start")
    size = max(abs(timeline.statistics.get(f"start_{end}") or 0) for end in ("min", "max"))
    timed = any(rows.timed for name, rows in tables.items() if not name.startswith("measurements"))
    clock = Clock(
        config.windows.unit, origin, timed, far=size > EXACT_RANGE, zero=timeline.spans.get("start")
    )
    for rows in tables.values():
        clock.admit(rows)
    if timeline is subjects:
        clock.admit_origin(subjects, episodes)
    return clock


def _entries(
    parsed: Mapping[str, ParsedTable],
    tables: Mapping[str, ParsedTable],
    config: Config,
    clock: Clock,
) -> Entries:
    gap = config.merge_gap + config.washout
    anchored = {
        role: anchor_times(tables["episodes"], role, anchor, gap, clock)
        for role, anchor in config.anchors.items()
    }
    if config.subjects is None:
        entries = omop.omop_entries(parsed, anchored.get("start"))
    else:
        entries = entries_of(tables["subjects"])
        table, span = entries.account.table, (config.subjects.start, config.subjects.end)
        entries.own_span = all(t is None or (isinstance(t, str) and table.has(t)) for t in span)
        for role, times in anchored.items():
            entries.add(times)
            entries.kinds[role] = tables["episodes"].kinds["start"]
            if role != "history_start":
                step = "no index episode" if role == "start" else "no episode to end follow-up"
                entries.rules.append(Rule(step, f"`{role}` IS NULL"))
    if "deaths" in tables:
        add_deaths(entries, tables["deaths"], clock)
    return entries


def _series(
    rows: ParsedTable, subjects: DataFrame, clock: Clock, columns: dict[str, str]
) -> Series:
    """A measurement with a bare date among timestamps is seen only once its day is over."""
    clock = dataclasses.replace(clock, timed=clock.timed or rows.timed)
    kind = rows.kinds["time"]
    time = clock.ticks(clock.day_end("time", kind), kind)
    frame = series.place(rows, origins(subjects), time, columns)
    return Series(frame, tuple(columns), getattr(rows.account.table.source, "max_age", None))
