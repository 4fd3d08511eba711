"""The grid of window starts."""

from dataclasses import dataclass

import numpy as np

from pairgee_spark.config.analysis import Windows
from pairgee_spark.errors import DataError
from pairgee_spark.records.ticks import PER_UNIT, to_ticks

MAX_WINDOWS = 10_000


@dataclass(frozen=True)
class Grid:
    """Starts 0, every, 2·every, ... while t + τ ≤ until and somebody is followed. In ticks."""

    tau: int
    every: int
    count: int

    @classmethod
    def of(cls, windows: Windows, longest_follow_up: int) -> "Grid":
        tau, every = to_ticks(windows.tau), to_ticks(windows.spacing)
        until = longest_follow_up if windows.until is None else to_ticks(windows.until)
        longest = f"the longest follow-up is {longest_follow_up / PER_UNIT:,.6g} {windows.unit}"
        if until < tau:
            raise DataError(
                f"windows.tau: no window of {windows.tau:g} fits, because {longest}. "
                "Shorten tau, or check windows.unit and subjects.end."
            )
        count = min(until - tau, longest_follow_up - 1) // every + 1
        if count > MAX_WINDOWS:
            raise DataError(
                f"windows: the grid has {count:,} windows a subject, and the limit is "
                f"{MAX_WINDOWS:,}; {longest}. Raise windows.every or set windows.until, and check "
                "subjects.end for placeholders such as 9999-12-31."
            )
        return cls(tau, every, count)

    @property
    def starts(self) -> np.ndarray:
        """In units, exactly as the column `t` has them."""
        return np.arange(self.count) * self.every / PER_UNIT
