"""`pairgee check`: validate the configuration and the data, show what was found, fit nothing."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from pairgee_spark.analysis.fitting import design_of
from pairgee_spark.analysis.starting import needs_delta_session
from pairgee_spark.analysis.windows import lay_out, wanted_covariates
from pairgee_spark.config import Config
from pairgee_spark.intake import Inputs, build_cohort, open_inputs
from pairgee_spark.records import ticks
from pairgee_spark.records.notices import AttritionStep, Notice
from pairgee_spark.records.serial import from_json, to_json
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.report.text import attrition_text, text_table, warning_text
from pairgee_spark.spark.session import get_session
from pairgee_spark.stages.episodes import merged_episodes
from pairgee_spark.stages.windows import only_windows
from pairgee_spark.storage.workspace import Stage, Workspace

_QUANTILES = {"min": 0.0, "q1": 0.25, "median": 0.5, "q3": 0.75, "max": 1.0}
_WINDOWS_SHOWN = 24


def check(config: Config, spark: SparkSession | None = None) -> dict[str, Any]:
    """Aggregates that describe the input and its windows, fit for JSON.

    Raises a PairGeeError with every problem found. A later run reuses the windows.
    """
    spark = get_session(spark, delta=needs_delta_session(config))
    with Workspace(spark, config.output) as workspace:
        inputs = dataclasses.replace(open_inputs(spark, config), thorough=True)
        stage = lay_out(inputs, config, workspace)
        layout = from_json(WindowSummary, stage.facts)
        design_of(only_windows(stage.load("windows")), layout, config)
        measure = partial(_lengths, inputs, config, layout.partitions)
        lengths = workspace.stage("lengths", inputs.fingerprint and [stage.key], measure).facts
    return {
        "counts": {
            "subjects": layout.subjects,
            "deaths": layout.deaths,
            "events": layout.events,
            "windows": layout.rows,
            "at_risk_windows": sum(window.at_risk for window in layout.windows),
        },
        "unit": config.windows.unit,
        "tau": config.windows.tau,
        **lengths,
        "windows": to_json(layout.windows),
        "covariates": [
            {key: getattr(covariate, key) for key in ("name", "categorical", "time_varying")}
            | {"levels": len(layout.levels.get(covariate.column, ())) or None}
            for covariate in layout.covariates
        ],
        "attrition": to_json(layout.attrition),
        "inputs": inputs.versions,
        "details": layout.details,
        "warnings": to_json(layout.warnings),
    }


def _lengths(inputs: Inputs, config: Config, partitions: int, stage: Stage) -> dict[str, Any]:
    """Follow-up, and the merged episodes that ended before it did, washout included."""
    cohort = build_cohort(inputs, config, wanted_covariates(inputs, config), stage)
    episodes = merged_episodes(cohort, config.merge_gap, config.washout, partitions)
    return {
        "follow_up": _spread(cohort.subjects, F.col("follow_up") / ticks.PER_UNIT),
        "episode_length": _spread(episodes, F.col("end") - F.col("start")),
    }


def _spread(frame: DataFrame, units: Column) -> dict[str, float | None]:
    quantiles = F.percentile_approx(units, list(_QUANTILES.values()))
    count, mean, found = frame.agg(F.count(units), F.avg(units), quantiles).collect()[0]
    values = found or [None] * len(_QUANTILES)
    return {"count": count, "mean": mean, **dict(zip(_QUANTILES, values, strict=True))}


def render(found: Mapping[str, Any]) -> str:
    """What `check` found, as text for a terminal."""
    counts = found["counts"]
    parts = [
        f"{counts['subjects']:,} subjects, {counts['events']:,} events, {counts['deaths']:,} "
        f"deaths; {counts['windows']:,} windows, {counts['at_risk_windows']:,} at risk",
        attrition_text([AttritionStep(**step) for step in found["attrition"]]),
        _lengths_table(found),
        _covariates_table(found["covariates"]),
        _concepts_table(found["details"].get("visit_concepts", ())),
        _windows_table(found),
        *(warning_text(Notice(**warning)) for warning in found["warnings"]),
        "The configuration and the data are valid. Nothing was fitted.",
    ]
    return "\n\n".join(filter(None, parts))


def _lengths_table(found: Mapping[str, Any]) -> str:
    keys = ["mean", *_QUANTILES]
    rows = [
        [label, f"{spread['count']:,}"]
        + ["" if spread[key] is None else f"{spread[key]:.5g}" for key in keys]
        for label, spread in (
            ("follow-up", found["follow_up"]),
            ("completed episodes", found["episode_length"]),
        )
    ]
    return text_table([f"Length in {found['unit']}", "count", *keys], rows)


def _covariates_table(covariates: Sequence[Mapping[str, Any]]) -> str:
    rows = [
        [
            covariate["name"],
            f"{covariate['levels'] or 0:,} categories" if covariate["categorical"] else "a number",
            "time-varying" * covariate["time_varying"],
        ]
        for covariate in covariates
    ]
    return text_table(["Covariate", "read as", ""], rows, labels=3) if rows else ""


def _concepts_table(concepts: Sequence[Mapping[str, Any]]) -> str:
    rows = [
        [str(row["concept_id"]), f"{row['visits']:,}", "yes" if row["used"] else "no"]
        for row in concepts
    ]
    return text_table(["Visit concept", "visits", "used"], rows) if rows else ""


def _windows_table(found: Mapping[str, Any]) -> str:
    rows = [
        [f"{window['t']:g}", *(f"{window[key]:,}" for key in ("rows", "at_risk", "events"))]
        for window in found["windows"]
    ]
    if len(rows) > _WINDOWS_SHOWN:
        rows[_WINDOWS_SHOWN // 2 : -_WINDOWS_SHOWN // 2] = [["...", "", "", ""]]
    events = f"events within {found['tau']:g} {found['unit']}"
    return text_table(["Window start", "rows", "at risk", events], rows)
