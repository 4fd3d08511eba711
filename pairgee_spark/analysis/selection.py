"""Weigh the rows for those who leave or lack a covariate, and check whether that matters."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pairgee_spark.analysis.state import Analysis, Solution, StoredStep, WindowTable
from pairgee_spark.config import Config
from pairgee_spark.errors import DataError
from pairgee_spark.records.selection import Absence, GroupFollowUp, Move, Rate, Selection
from pairgee_spark.records.ticks import SECONDS_PER_UNIT
from pairgee_spark.spark.batches import subject_starts, to_pandas
from pairgee_spark.spark.blocks import LocalBlocks
from pairgee_spark.stages import selection
from pairgee_spark.stages.census import Census, Questions, take_census
from pairgee_spark.stages.model import gee_columns
from pairgee_spark.stages.selection import FACTORS, Terms
from pairgee_spark.stats import glm
from pairgee_spark.stats.description import value_text
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.equation import GeeBatch, linearise
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.stats.links import Link
from pairgee_spark.stats.recency import CLASSES
from pairgee_spark.stats.selection import Model, SelectionRows
from pairgee_spark.stats.sums import Sums

FEWEST_CASES = 100
"""With fewer leavers, or fewer subjects who lack a covariate, that reason is not checked."""
_SAMPLE_CELLS, _FEWEST_SAMPLED_ROWS = 12_000_000, 20_000


def add_case_weights(windows: WindowTable, design: Design, run: Analysis) -> WindowTable:
    """Add `case_weight`, the product of the factors that are in use."""
    config = run.config
    if not config.has_case_weights or windows.has_case_weights:
        return windows
    reasons = [reason for reason in FACTORS if getattr(config.weights, reason)]
    if not reasons:  # a second name for a column is not worth storing the blocks again
        rows = windows.rows.with_copy("subject_weight", "case_weight")
        return replace(windows, rows=rows, stored=None)
    most = 1 / config.weights.min_probability

    def work() -> WindowTable:
        terms, coefficients = _fit_cohort(windows, design, run, reasons)
        weight = "subject_weight" if config.subject_weight else None
        rows = selection.with_case_weight(windows.rows, weight, terms, coefficients, most)
        return replace(windows, rows=rows)

    def settings(windows: WindowTable, config: Config) -> Any:
        return [reasons, config.model.formula]

    return run.keep(StoredStep("cases", "case weights", "case_weight", settings), windows, work)


def _fit_cohort(
    windows: WindowTable, design: Design, run: Analysis, reasons: list[str]
) -> tuple[Terms | None, selection.Coefficients]:
    sample = _Sample(windows, design, run, [], for_cohort=True)
    cases = {reason: sample.census.totals[reason][0] for reason in reasons}
    starts: dict[str, np.ndarray] = {}
    for reason in (reason for reason in reasons if cases[reason]):
        starts |= selection.fit_sample(sample.rows.model(reason), reason, sample.share)
    if not starts:
        return None, {}
    fewest = min(filter(None, cases.values()))
    return sample.terms, selection.fit_cohort(windows.rows, sample.terms, starts, fewest)


def check_selection(windows: WindowTable, solution: Solution, run: Analysis) -> Selection | None:
    """Who is missing for each reason, and how far a weight moves the answer, or would move it."""
    if not windows.has_timelines:
        return None
    assert windows.summary.share_inside is not None  # the time lines gave it
    config, design = run.config, solution.design
    mover = _Mover.of(windows, solution, config)
    sample = _Sample(windows, design, run, mover.columns, for_cohort=False)
    in_use = {r: column for r, column in FACTORS.items() if column in windows.rows.columns}
    moved = {}
    if in_use:
        fold = partial(mover.sums_without, in_use)
        moved = windows.scan([*mover.columns, *in_use.values()], len(design.names), fold)
    totals, absences = sample.census.totals, {}
    for reason in FACTORS:
        subjects, rows = totals[reason].tolist()
        everyone = windows.summary.rows + (rows if reason == "leaving" else 0)
        absence = Absence(getattr(config.weights, reason), subjects, rows, rows / everyone)
        if subjects >= FEWEST_CASES:
            absence = _checked(absence, reason, sample, mover)
        absences[reason] = (
            replace(absence, moves=mover.moves(moved[reason])) if reason in moved else absence
        )
    groups = sample.groups
    return Selection(
        **absences,
        ended_inside=int(totals["ended_inside"]),
        share_inside=windows.summary.share_inside,
        sampled_subjects=len(subject_starts(sample.census.sample)),
        by=sample.by if groups else None,
        groups=groups,
    )


def _checked(absence: Absence, reason: str, sample: "_Sample", mover: "_Mover") -> Absence:
    model = sample.rows.model(reason)
    fitted = selection.fit_sample(model, reason, sample.share)
    base, full = fitted.values()
    p_value = glm.added_terms_test(model.full, base, full, sample.rows.subject[model.row])
    absence = replace(absence, rates=sample.rates(model), p_value=p_value)
    if absence.weighted or not np.isfinite(mover.beta).all():
        return absence
    factor = selection.factor_of(model, reason, fitted, 1 / sample.config.weights.min_probability)
    batch = to_pandas(
        sample.census.sample.select(list(dict.fromkeys(["_subject", *mover.columns])))
    )
    errors = mover.errors(batch) if sample.share < 1 else None
    sums = mover.sums(batch, factor, np.ones(len(batch)))
    return replace(absence, moves=mover.moves(sums, errors))


class _Sample:
    """The cohort's census, and its sample as the rows of the two models."""

    def __init__(
        self,
        windows: WindowTable,
        design: Design,
        run: Analysis,
        columns: list[str],
        for_cohort: bool,
    ) -> None:
        """With `for_cohort`, the terms must suit every row, and not only the sample's."""
        self.windows, self.design, self.config = windows, design, run.config
        self.for_cohort, summary, config = for_cohort, windows.summary, run.config
        self.formula = ParsedFormula(config.model.formula, design.terms)
        fixed = {covariate.name for covariate in summary.covariates if not covariate.time_varying}
        first = next(iter(self.formula.variables_of(self.formula.first_term)), None)
        self.by = first if first in fixed - {config.model.cluster} else None
        tau, day = (
            config.windows.tau,
            SECONDS_PER_UNIT["days"] / SECONDS_PER_UNIT[config.windows.unit],
        )
        self.questions = Questions(
            summary.grid,
            tau,
            needed=list(design.columns.values()),
            by=design.columns[self.by] if self.by else None,
            at_end=0.999 * min(day, tau / 30),  # a bare date stands for the end of its day
            subject_weight="subject_weight" if config.subject_weight else None,
        )
        rows = max(_SAMPLE_CELLS / (len(design.names) + 30), _FEWEST_SAMPLED_ROWS)
        self.share = min(rows / summary.rows, 1)
        self.census: Census = take_census(windows.rows, self.questions, columns, self.share)

    @cached_property
    def terms(self) -> Terms:
        totals, sample, questions = self.census.totals, self.census.sample, self.questions
        lacking = {
            n for n, rows in zip(self.design.columns, totals["lacking"], strict=True) if rows
        }
        rows = self.windows.rows if self.for_cohort else LocalBlocks([sample])
        onsets, time_at_risk = totals["onsets"]
        rate = onsets / time_at_risk if time_at_risk else 0.0

        def without(variables: set[str]) -> Terms:
            design = selection.design_without(rows, self.formula, self.design, variables)
            terms = Terms(design, questions.needed, questions.grid, questions.tau, rate)
            return terms.standardised(sample, self.formula.first_term)

        # The fit never meets the incomplete rows, so a term may fail on them, as cut() does on a
        # value beyond its breaks. Such a term is left out, with those that share its variables.
        with suppress(DataError):
            return without(lacking)
        for term in self.design.terms:
            variables = set(self.formula.variables_of(term))
            try:
                without(lacking | set(self.design.columns) - variables)
            except DataError:
                lacking |= variables
        return without(lacking)

    @cached_property
    def rows(self) -> SelectionRows:
        return self.terms.rows_of(self.census.sample)

    @property
    def groups(self) -> list[GroupFollowUp]:
        groups = self.census.groups
        if groups is None or len(groups) < 2:
            return []
        return [
            GroupFollowUp(
                value=str(row.Index),
                subjects=int(row.subjects),
                deaths=int(row.deaths),
                death_rate=row.weighted_deaths / row.time,
                effective_time=row.time**2 / row.squared_time,
                at_risk=int(row.at_risk),
                censored=int(row.censored),
            )
            for row in groups.sort_index().itertuples()
        ]

    def rates(self, model: Model) -> list[Rate]:
        """The model's cases and exposure, by group and class of recency."""
        values: pa.Array = pa.nulls(len(self.census.sample), pa.string())
        if self.groups:
            values = self.census.sample[self.questions.by]
        codes, labels = pd.factorize(values.to_pandas(), sort=True)
        unit = self.questions.tau if model.full.family == "poisson" else 1
        terms = pd.DataFrame({"cases": model.cases, "exposure": model.full.exposure * unit})
        sums = terms.groupby([codes[model.row], model.recency]).sum()
        names = [*map(value_text, labels), None]
        return [
            Rate(names[group], CLASSES[recency], int(cases), exposure, cases / exposure)
            for (group, recency), cases, exposure in sums.itertuples()
        ]


@dataclass(frozen=True)
class _Mover:
    """Takes one step of scoring from the leading fit, with a factor and without it."""

    design: Design
    grid: np.ndarray
    link: Link
    fit: str
    beta: np.ndarray
    has_case_weights: bool
    positions: list[int]
    """Of the first term's coefficients."""

    @classmethod
    def of(cls, windows: WindowTable, solution: Solution, config: Config) -> "_Mover":
        design, fit = solution.design, config.model.estimator
        first = ParsedFormula(config.model.formula, design.terms).first_term
        return cls(
            design,
            windows.summary.grid,
            Link(config.model.link, config.windows.tau),
            fit,
            solution.fits[fit].beta,
            windows.has_case_weights,
            design.terms.get(first or "1", []),
        )

    @property
    def columns(self) -> list[str]:
        return gee_columns(self.design, self.fit == "doubly_robust", self.has_case_weights)

    def sums(self, batch: pd.DataFrame, weighted: np.ndarray, unweighted: np.ndarray) -> Sums:
        """[bread | score], with the rows' weights times each of two multipliers."""
        batch = self.design.complete_rows(batch.assign(_with=weighted, _without=unweighted))
        rows, residual, d = self._linearised(batch)
        both = np.column_stack([d, residual])
        return {
            k: (d.T * (rows.weight * batch[k].to_numpy())) @ both for k in ("_with", "_without")
        }

    def errors(self, batch: pd.DataFrame) -> np.ndarray:
        """The coefficients' sandwich errors by subject, had there been only these rows."""
        rows, residual, d = self._linearised(self.design.complete_rows(batch))
        if not len(d):
            return np.full(len(self.beta), np.inf)
        weighted = d * rows.weight[:, None]
        scores = np.add.reduceat(weighted * residual[:, None], rows.starts)
        return np.linalg.norm(_solved(weighted.T @ d, scores.T), axis=1)

    def _linearised(self, complete: pd.DataFrame) -> tuple[GeeBatch, np.ndarray, np.ndarray]:
        is_robust = self.fit == "doubly_robust"
        rows = GeeBatch.of(complete, self.design, self.grid, is_robust, self.has_case_weights)
        rows = rows.for_fit(self.fit)
        return rows, *linearise(rows, self.link, self.beta)

    def sums_without(self, factors: Mapping[str, str], batch: pd.DataFrame) -> Sums:
        """`sums` for each factor that is part of the case weight already."""
        ones = np.ones(len(batch))
        return {r: self.sums(batch, ones, 1 / batch[c].to_numpy()) for r, c in factors.items()}

    def moves(self, sums: Sums, errors: np.ndarray | None = None) -> list[Move]:
        if not all(np.isfinite(both).all() for both in sums.values()):
            return []
        steps = {name: _solved(both[:, :-1], both[:, -1:])[:, 0] for name, both in sums.items()}
        change = steps["_with"] - steps["_without"]
        return [
            Move(self.design.names[at], change[at], None if errors is None else errors[at])
            for at in self.positions
        ]


def _solved(bread: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """bread⁻¹ scores. A sample may lack a rare category, so the bread may be singular."""
    scale = np.sqrt(np.diag(bread))[:, None]
    scale = np.where(scale > 0, scale, 1)
    return np.linalg.pinv(bread / scale / scale.T, 1e-11) @ (scores / scale) / scale
