"""Missing values, labels and numbers, as people spell them. The patterns suit Python and Java."""

import re
from collections.abc import Iterable, Sequence

from pairgee_spark.spark import sql

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "Null", "null", "\\N", "NaN", "nan")
NO_QUANTITY = (*MISSING, "None", "none", "na", "NAN", "NaT")
"""`None` is a missing number or date, but a real label."""
PADDING = " \t\r\n\x00\u00a0\u200b\ufeff"
TRUE, FALSE = ("TRUE", "True", "true"), ("FALSE", "False", "false")

ZERO_PADDED = r"0[0-9]+"
NUMBER_LIKE = r"[^0-9A-Za-z]{0,2}[0-9][0-9.,]*(?:[eE][-+]?[0-9]+| ?[^0-9+-]{1,8})?"
"""A number, perhaps with a sign such as < or $ before it, or a unit after it."""
DURATION = (
    r"(-?[0-9]+(?:[.][0-9]+)?) (sec|second|min|minute|hour|day|week)s?"
    r"(?:,? [+]?([0-9]{1,2}):([0-9]{2}):([0-9]{2}(?:[.][0-9]+)?))?"
)
"""As pandas and R print one: 5 days 12:00:00, or 5.5 days."""
_SECONDS = {"sec": 1, "min": 60, "hou": 3_600, "day": 86_400, "wee": 604_800}
_SPACES = " \u00a0\u202f'"
_MARKS = {"point": (".", ","), "comma": (",", "."), None: (".", "")}


def _grouped(decimal: str | None) -> str:
    mark, group = _MARKS[decimal]
    return f"[-+]?[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+(?:[{mark}][0-9]*)?"


def number_pattern(decimal: str | None) -> str:
    mark = _MARKS[decimal][0]
    return f"[-+]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?|{_grouped(decimal)}"


def count(pattern: str, values: Iterable[str]) -> int:
    return sum(map(bool, map(re.compile(pattern).fullmatch, values)))


def decimal_mark(values: Sequence[str]) -> str | None:
    """The mark under which more of `values` are numbers. None when they leave it open."""
    marked = [value for value in values if "." in value or "," in value]
    point, comma = (count(number_pattern(mark), marked) for mark in ("point", "comma"))
    return None if point == comma else "point" if point > comma else "comma"


def to_float(value: str, decimal: str | None) -> float | None:
    if not re.fullmatch(number_pattern(decimal), value):
        return None
    mark, group = _MARKS[decimal]
    return float(re.sub(f"[{group}{_SPACES}]", "", value).replace(mark, "."))


def label(column: str) -> str:
    """SQL: the text without padding, or null where it spells a missing value."""
    return _unless(f"btrim({column}, {sql.literal(PADDING)})", MISSING)


def quantity(column: str) -> str:
    """SQL: the same for the text of a number or a time."""
    return _unless(f"trim({column})", NO_QUANTITY)


def _unless(text: str, missing: Sequence[str]) -> str:
    return f"IF({sql.among(text, missing)}, NULL, {text})"


def number(text: str, decimal: str | None) -> str:
    """SQL: trimmed text as a double, or null."""
    mark, group = _MARKS[decimal]
    plain = f"translate({text}, {sql.literal(mark + group + _SPACES)}, '.')"
    careful = f"IF({sql.matches(text, number_pattern(decimal))}, try_cast({plain} AS DOUBLE), NULL)"
    if decimal == "comma":
        return careful
    # The cast alone would take 1d, 5f, NaN and Infinity for numbers.
    quick = f"IF(ascii(substr({text}, -1)) BETWEEN 48 AND 57, try_cast({text} AS DOUBLE), NULL)"
    return f"coalesce({quick}, {careful})"


def duration(text: str) -> str:
    """SQL: the seconds in text that spells a `DURATION`, or null."""
    pattern = sql.literal(f"^{DURATION}$")
    amount, unit, *clock = (f"regexp_extract({text}, {pattern}, {i})" for i in range(1, 6))
    size = sql.case((f"left({unit}, 3) = '{name}'", str(n)) for name, n in _SECONDS.items())
    rest = (
        f"coalesce(try_cast({part} AS DOUBLE), 0) * {seconds}"
        for part, seconds in zip(clock, (3_600, 60, 1), strict=True)
    )
    return f"(try_cast({amount} AS DOUBLE) * {size} + {' + '.join(rest)})"


def digits(value: str) -> str:
    """SQL: a float as text, with a whole number in full: 12000000 and not 1.2E7."""
    whole = f"{value} = rint({value}) AND abs({value}) < 1e18"
    return f"IF({whole}, string(bigint({value})), string({value}))"


def merged_spellings(values: Iterable[str], decimal: str | None) -> bool:
    """Whether two of `values` differ as codes and are one number, as 345.1 and 345.10 are."""
    numbers = [to_float(value, decimal) for value in set(values)]
    numbers = [number for number in numbers if number is not None]
    return len(set(numbers)) < len(numbers)


def finite(value: str) -> str:
    return f"IF(abs({value}) < double('inf'), {value}, NULL)"
