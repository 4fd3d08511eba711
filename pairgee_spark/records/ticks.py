"""Times as whole billionths of a unit.

Rounding to 9 decimals once, and counting in integers from there on, makes every tie exact.
"""

from fractions import Fraction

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


def exact_ticks(units: float) -> tuple[int, float]:
    """A duration in whole ticks, and the fraction of a tick that rounding left over.

    A duration with more than 9 decimals, such as 0.1666666667, is read as the simple fraction
    that it spells, if there is one within a tenth of a tick.
    """
    exact, whole = Fraction(repr(float(units))), to_ticks(units)
    if exact * PER_UNIT == whole or abs(whole) == LIMIT:
        return whole, 0.0
    simple = exact.limit_denominator(10_000)
    exact = simple if abs(simple - exact) * PER_UNIT < 0.1 else exact
    return whole, float(exact * PER_UNIT - whole)


def slack(units: float) -> int:
    """The tick by which a time plus this duration can miss a time that it should equal."""
    return int(exact_ticks(units)[1] != 0)
