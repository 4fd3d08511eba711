"""One pass that counts who leaves, lacks a covariate or dies, and draws a sample of subjects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from pairgee_spark.records.ticks import PER_UNIT
from pairgee_spark.spark.batches import numbers, subject_starts
from pairgee_spark.spark.blocks import Blocks
from pairgee_spark.stages.packing import TIMELINE_COLUMNS, episodes_of, tallies_of
from pairgee_spark.stats.description import value_text
from pairgee_spark.stats.recency import Timelines
from pairgee_spark.stats.sums import Sums, add

MOST_GROUPS = 12


@dataclass(frozen=True)
class Subjects:
    """A block's subjects, in its order."""

    first_row: np.ndarray
    windows: np.ndarray
    lines: Timelines
    died: np.ndarray
    leaves: np.ndarray
    """Follow-up ends by the last window's start, and neither in death nor at the cutoff."""

    @classmethod
    def of(cls, block: pa.Table, grid: np.ndarray) -> "Subjects":
        first, tallies, (_, starts, ends) = (
            subject_starts(block),
            tallies_of(block),
            episodes_of(block),
        )
        follow_up, known = (tallies[name].to_numpy() / PER_UNIT for name in ("follow_up", "known"))
        episodes = tallies["merged"].to_numpy()
        return cls(
            first,
            np.diff(first, append=len(block)),
            Timelines(follow_up, known, episodes, starts / PER_UNIT, ends / PER_UNIT),
            tallies["died"].to_numpy() == 1,
            (tallies["left"].to_numpy() == 1) & (follow_up <= grid[-1]),
        )


@dataclass(frozen=True)
class Questions:
    """What a census asks."""

    grid: np.ndarray
    tau: float
    needed: Sequence[str]
    """The formula's columns."""
    by: str | None
    """The column whose values are the groups."""
    at_end: float
    """Follow-up that ends this soon after an episode ends at its end."""
    subject_weight: str | None = None


@dataclass(frozen=True)
class Census:
    totals: Sums
    groups: pd.DataFrame | None
    """Sums by value of `Questions.by`. None where it has too many values."""
    sample: pa.Table
    """All the rows of some subjects, whom a hash of the id picks."""


def take_census(rows: Blocks, questions: Questions, sampled: Sequence[str], share: float) -> Census:
    """The census, whose sample holds the columns `sampled` for about this `share` of subjects."""
    wanted = [*questions.needed, *sampled, *filter(None, [questions.subject_weight])]
    columns = ["_subject", "t", "at_risk", "time", "event", *TIMELINE_COLUMNS, *wanted]
    columns += ["died"] if "died" in rows.columns else []
    census = rows.reduce(columns, partial(_count, questions, math.ceil(1 / share)), _merge)
    assert census is not None
    return census


def is_complete(block: pa.Table, needed: Sequence[str]) -> np.ndarray:
    complete = np.ones(len(block), bool)
    for column in needed:
        complete &= block[column].is_valid().to_numpy()
    return complete


def _count(questions: Questions, every: int, block: pa.Table) -> Census:
    subjects, lacks = Subjects.of(block, questions.grid), ~is_complete(block, questions.needed)
    lines, leaves = subjects.lines, subjects.leaves
    totals = {
        "leaving": np.array([leaves.sum(), (len(questions.grid) - subjects.windows[leaves]).sum()]),
        "missing": np.array([np.logical_or.reduceat(lacks, subjects.first_row).sum(), lacks.sum()]),
        "lacking": np.array([block[column].null_count for column in questions.needed]),
        "ended_inside": (lines.ends_inside(questions.at_end) & leaves).sum(),
        "onsets": lines.onsets_and_time_at_risk(),
    }
    sample = block.filter((block["_subject"].to_numpy() >> 16) % every == 0)
    return Census(totals, _by_group(questions, subjects, block), sample)


def _by_group(questions: Questions, subjects: Subjects, block: pa.Table) -> pd.DataFrame | None:
    first, follow_up = subjects.first_row, subjects.lines.follow_up
    values = block[questions.by].take(first).to_pandas() if questions.by else None
    if values is None or values.nunique() > MOST_GROUPS:
        return None
    at_risk, ended = numbers(block, "at_risk") == 1, numbers(block, "event") == 1
    if "died" in block.column_names:
        ended |= numbers(block, "died") == 1
    censored = at_risk & ~ended & (numbers(block, "time") < questions.tau - 1e-9)
    weight = numbers(block, questions.subject_weight)[first] if questions.subject_weight else 1.0
    terms = {
        "subjects": 1,
        "deaths": subjects.died,
        "weighted_deaths": weight * subjects.died,
        "time": weight * follow_up,
        "squared_time": weight**2 * follow_up,
        "at_risk": np.add.reduceat(at_risk.astype(int), first),
        "censored": np.add.reduceat(censored.astype(int), first),
    }
    return pd.DataFrame(terms).groupby(values).sum().groupby(value_text).sum()


def _merge(left: Census, right: Census) -> Census:
    groups = None
    if left.groups is not None and right.groups is not None:
        groups = left.groups.add(right.groups, fill_value=0)
        groups = groups if len(groups) <= MOST_GROUPS else None
    sample = pa.concat_tables([left.sample, right.sample])
    return Census(add(left.totals, right.totals), groups, sample)
