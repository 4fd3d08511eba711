"""What the steps of an analysis hand each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pairgee_spark.analysis.progress import Progress
from pairgee_spark.analysis.windows import predictors_of
from pairgee_spark.config import Config
from pairgee_spark.records.weighting import ForestRecord, Memory
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.spark.parts import Parts
from pairgee_spark.stages import passes
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.gee import Fit
from pairgee_spark.stats.predictors import Predictors
from pairgee_spark.stats.sums import Fold, Sums
from pairgee_spark.storage.publishing import TableSource
from pairgee_spark.storage.workspace import Workspace


@dataclass(frozen=True)
class Run:
    config: Config
    workspace: Workspace
    progress: Progress
    reused: list[str] = field(default_factory=list)
    earlier: dict[str, Any] | None = None
    """For a refit, the `result.json` of the run whose windows it takes."""


@dataclass(frozen=True)
class WindowTable:
    """A window table, and all that is known of it."""

    rows: Parts
    summary: WindowSummary
    inputs: dict[str, Any]
    stored: TableSource | None = None
    invalid: TableSource | None = None
    forest: ForestRecord | None = None
    memory: Memory = field(default_factory=Memory)
    has_subjects: bool = False
    """Whether `scan_subjects` works. It does not on the table of a stored run."""

    def predictors(self, config: Config) -> Predictors:
        return predictors_of(self.summary, config)

    def scan(self, columns: Sequence[str], width: int, fold: Fold) -> Sums:
        """Add up `fold` over batches of whole subjects, which have `_subject` and `columns`."""
        table = passes.WindowTable(self.rows, self.summary.subjects, self.summary.partitions)
        return table.scan(columns, width, fold)

    def scan_subjects(self, columns: Sequence[str], fold: Fold) -> Sums:
        """Add up `fold` over batches with one row a subject.

        They have `columns` as at time zero, `follow_up` in units, `died`, and `events`, the
        transitions of interest after time zero, without deaths.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Solution:
    design: Design
    fits: dict[str, Fit]
    """`weighted`, `unweighted` and, with a second forest, `doubly_robust`."""
    diagnostic_sums: Sums
    explained_gap: float | None = None
    """The mean expected pseudo-observation of the rows at risk, less that of the others."""
