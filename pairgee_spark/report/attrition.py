"""The attrition table and the headline counts, with no small count and nothing that gives one back.

A count is small from 1 to `output.min_count` - 1. `docs/report.md` states the rules and limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pairgee_spark.records.notices import AttritionStep


@dataclass(frozen=True)
class Step:
    step: str
    removed: str
    remaining: str


def is_small(count: float, limit: int) -> bool:
    return 0 < count < limit


def count_text(count: int, limit: int) -> str:
    return _text(_bounds(count, limit), limit)


def roughly(count: int, limit: int) -> str:
    """A count as a range, so that its difference from an exact one on the page is not exact."""
    step = max(limit - 1, 1)
    if is_small(count, limit) or not count or step == 1:
        return count_text(count, limit)
    return f"{count - count % step:,}–{count - count % step + step - 1:,}"


def shown_attrition(steps: Sequence[AttritionStep], limit: int) -> dict[str, list[Step]]:
    """Each table's steps as text, without those that removed nothing.

    One end of a table is exact. Every other total is the range that a reader could work out from
    that end and the removals shown, so it adds nothing. For the subjects the exact end is the
    last, which the cohort table repeats. For the others it is the rows read, unless they are the
    subjects' own rows, read again.
    """
    tables: dict[str, list[AttritionStep]] = {}
    for step in steps:
        if step.table not in tables or step.removed:
            tables.setdefault(step.table, []).append(step)
    subjects, read = tables.get("subjects", []), {}
    if subjects:
        removed = sum(_bounds(step.removed, limit) for step in subjects)
        read[subjects[0].remaining] = _bounds(subjects[-1].remaining, limit) + removed
    shown = {}
    for name, own in tables.items():
        first = _bounds(own[0].remaining, limit)
        first = first if name == "windows" else read.get(own[0].remaining, first)
        shown[name] = _from_last(own, limit) if own is subjects else _from_first(own, first, limit)
    return shown


def part_of(steps: Sequence[AttritionStep], tables: Sequence[str], count: int, limit: int) -> str:
    """A count of some of a table's remaining rows, such as the deaths within follow-up.

    It is exact, unless it would give away a small number of other rows. Then it is the range
    that follows from the attrition table, so the two never disagree.
    """
    own = [step for step in steps if step.table in tables]
    if not own or not limit <= count <= own[-1].remaining:
        return count_text(count, limit)
    last = own[-1]
    further = AttritionStep(last.table, "", last.remaining - count, count)
    return shown_attrition([*steps, further], limit)[last.table][-1].remaining


def _bounds(count: int, limit: int) -> np.ndarray:
    return np.array([1, limit - 1] if is_small(count, limit) else [count, count])


def _text(bounds: np.ndarray, limit: int) -> str:
    low, high = bounds.tolist()
    if high < limit and high > 0:
        return f"<{limit}"
    return f"{low:,}" if low == high else f"{max(low, 0):,}–{high:,}"


def _from_last(steps: Sequence[AttritionStep], limit: int) -> list[Step]:
    left, shown = _bounds(steps[-1].remaining, limit), []
    for step in reversed(steps):
        removed = _bounds(step.removed, limit)
        shown.append(Step(step.step, _text(removed, limit), _text(left, limit)))
        left = left + removed
    return shown[::-1]


def _from_first(steps: Sequence[AttritionStep], left: np.ndarray, limit: int) -> list[Step]:
    shown = [Step(steps[0].step, "0", _text(left, limit))]
    for step in steps[1:]:
        removed = _bounds(step.removed, limit)
        after = left - removed[::-1]
        # With few rows before or after a removal, even calling it small or large says too much.
        few_before, few_after = left[0] < 2 * limit, after[0] < limit and after.any()
        if limit > 1 and (few_before or few_after):
            bound = max(left[1], limit) if few_before else limit + after[1] - after[0]
            return shown + [Step(s.step, "withheld", f"<{bound}") for s in steps[len(shown) :]]
        left = after
        shown.append(Step(step.step, _text(removed, limit), _text(left, limit)))
    return shown
