"""Times as whole billionths of a unit.

Rounding to 9 decimals once, and counting in integers from there on, makes every tie exact.
"""

PER_UNIT = 10**9
LIMIT = 10**18
"""Times are clamped to ±LIMIT, so that their sums and differences fit in 64 bits."""
NEVER = 2 * LIMIT
"""Later than any time: the end of an episode that is still going on."""

SECONDS_PER_UNIT = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3_600,
    "days": 86_400,
    "weeks": 604_800,
    "months": 2_629_800,
    "years": 31_557_600,
}


def to_ticks(units: float) -> int:
    return max(-LIMIT, min(LIMIT, round(units * PER_UNIT)))
