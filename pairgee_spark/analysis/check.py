"""Validate the configuration and the data, describe what was found, and fit nothing."""

from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from pairgee_spark.analysis.cohort import CohortSource
from pairgee_spark.analysis.fitting import fix_design
from pairgee_spark.analysis.progress import Progress
from pairgee_spark.analysis.state import Run
from pairgee_spark.analysis.steps import add_memory, add_pseudo_observations
from pairgee_spark.analysis.windows import expand_windows
from pairgee_spark.config import Config
from pairgee_spark.records.cohort import Cohort
from pairgee_spark.records.ticks import PER_UNIT
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.stages.episodes import merged_episodes
from pairgee_spark.stages.model import check_gee
from pairgee_spark.stages.weights import check_predictors
from pairgee_spark.storage.workspace import Workspace

_QUANTILES = (0.0, 0.25, 0.5, 0.75, 1.0)
_TIMELINES, _CANDIDATES, _MOST_EPISODES = 5, 40, 200


@dataclass(frozen=True)
class Spread:
    count: int
    mean: float | None
    min: float | None = None
    q1: float | None = None
    median: float | None = None
    q3: float | None = None
    max: float | None = None


@dataclass(frozen=True)
class Timeline:
    """One subject's follow-up as it was understood, without an id. Times are in units."""

    follow_up: float
    died: bool
    episodes: list[tuple[float, float | None]]
    """After merging. The end is None where the episode outlasts the follow-up."""


@dataclass(frozen=True)
class Findings:
    summary: WindowSummary
    inputs: dict[str, Any]
    follow_up: Spread
    episode_length: Spread
    """Of the merged episodes that ended before follow-up did, washout included."""
    timelines: list[Timeline]


def check(config: Config, spark: SparkSession) -> Findings:
    """Raises the PairGeeError that a run would. A later run reuses the stages up to the forest."""
    with Workspace(spark, config.output) as workspace:
        run = Run(config, workspace, Progress(spark))
        source = CohortSource(config, workspace, thorough=True)
        windows = expand_windows(source, run)
        design = fix_design(windows, run)
        if config.weights.method != "none":
            check_predictors(windows.predictors(config))
        windows = add_pseudo_observations(add_memory(windows, run), run)
        check_gee(windows.rows, design, windows.summary.grid, config.windows.tau)
        cohort, partitions = source.read(), windows.summary.partitions
        episodes = merged_episodes(cohort, config.merge_gap, config.washout, partitions)
        return Findings(
            windows.summary,
            source.inputs.versions,
            _spread(cohort.subjects, F.col("follow_up") / PER_UNIT),
            _spread(episodes, F.col("end") - F.col("start")),
            _timelines(cohort, episodes),
        )


def _spread(frame: DataFrame, units: Column) -> Spread:
    quantiles = F.percentile_approx(units, list(_QUANTILES))
    count, mean, found = frame.agg(F.count(units), F.avg(units), quantiles).collect()[0]
    return Spread(count, mean, *(found or ()))


def _timelines(cohort: Cohort, episodes: DataFrame) -> list[Timeline]:
    """A few subjects, picked by a hash of the id so that they differ as much as they can."""
    everyone = cohort.subjects.select("subject_id", "follow_up", "died")
    people = everyone.orderBy(F.xxhash64("subject_id")).limit(_CANDIDATES).collect()
    own = episodes.where(F.col("subject_id").isin([person.subject_id for person in people]))
    own = own.where(F.coalesce(F.col("end") >= 0, F.lit(True)))
    spans = F.slice(F.sort_array(F.collect_list(F.struct("start", "end"))), 1, _MOST_EPISODES)
    found = {row[0]: row[1] for row in own.groupBy("subject_id").agg(spans).collect()}
    kinds: dict[tuple[int, bool], list[Timeline]] = {}
    for subject, follow_up, died in people:
        line = Timeline(follow_up / PER_UNIT, died, list(map(tuple, found.get(subject, []))))
        kinds.setdefault((min(len(line.episodes), 3), died), []).append(line)
    ranked = [(rank, line) for lines in kinds.values() for rank, line in enumerate(lines)]
    ranked.sort(key=lambda pair: (pair[0], -len(pair[1].episodes)))
    return [line for _, line in ranked[:_TIMELINES]]
