"""What a run tells the analyst about its data: the rows that it left out, and its warnings."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class AttritionStep:
    """One line of the attrition table. A table's first step removes nothing."""

    table: str
    step: str
    removed: int
    remaining: int


@dataclass(frozen=True)
class Notice:
    """A warning: one of `WARNING_CODES`, and a message that says what to do."""

    code: str
    message: str


def attrition_steps(table: str, start: int, remaining: Mapping[str, int]) -> list[AttritionStep]:
    """The steps of a table of `start` rows, from how many remain after each."""
    before = [start, *remaining.values()]
    return [
        AttritionStep(table, step, had - left, left)
        for (step, left), had in zip(remaining.items(), before, strict=False)
    ]
