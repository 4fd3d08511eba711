"""Put times of every kind on one clock: ticks from each subject's time zero."""

from dataclasses import dataclass

from pairgee_spark.errors import DataError
from pairgee_spark.intake.parsing import instants
from pairgee_spark.intake.reading import ParsedTable
from pairgee_spark.records import ticks
from pairgee_spark.spark import sql

EXACT_RANGE = 1e6
"""Numbers up to this size keep their ninth decimal when they are turned into ticks one by one."""
_SERIAL_DAYS = (15_000, 80_000)


@dataclass(frozen=True)
class Clock:
    """SQL over a frame whose column `origin` is the subject's time zero."""

    unit: str
    origin: str | None
    """The kind of time zero: instant, number, or None where times already count from it."""
    timed: bool
    """Whether the data have times of day, so that a bare date stands for a whole day."""
    far: bool = False
    """Whether time zero is a number beyond `EXACT_RANGE`."""

    @property
    def micros_per_unit(self) -> int:
        return ticks.SECONDS_PER_UNIT[self.unit] * 10**6

    @property
    def scale(self) -> float:
        return ticks.PER_UNIT / self.micros_per_unit

    def ticks(self, value: str, kind: str | None) -> str:
        if kind is None:
            return "bigint(NULL)"
        if kind == "instant":
            return _whole(f"double({value} - origin) * double('{self.scale!r}')")
        if self.origin != "number":
            return number_ticks(value)
        if self.far:
            return number_ticks(f"({value} - origin)")
        return f"({number_ticks(value)} - {number_ticks('origin')})"

    def shift(self, value: str, kind: str | None, units: float) -> str:
        if kind == "instant":
            return f"({value} + {round(min(units * self.micros_per_unit, 1e18))}L)"
        return f"({value} + double('{units!r}'))"

    def day_end(self, role: str, kind: str | None) -> str:
        """The time `role`, with a bare date among timestamps moved to the end of its day."""
        if kind != "instant" or not self.timed:
            return f"`{role}`"
        return f"(`{role}` + IF({role}_form = {instants.BARE}, {instants.DAY}L, 0L))"

    def admit(self, rows: ParsedTable) -> None:
        """Refuse times that cannot be placed relative to time zero."""
        name, block = rows.account.table.name, rows.account.table.block
        source = rows.account.table.source
        for role, kind in rows.kinds.items():
            given = getattr(source, role, role)
            if kind == "instant" and self.origin != "instant":
                raise DataError(
                    f"{name}: '{given}' holds dates, but time zero is not a date. Set "
                    "subjects.start to a date or a column of dates; for spreadsheet day numbers "
                    f"also set subjects.date_format: excel. If '{given}' holds plain numbers, "
                    f"set {block}.date_format: number."
                )
            if self.origin == "instant" and self._is_coarse and _looks_serial(rows, role):
                raise DataError(_serial_advice(rows, role))

    def admit_origin(self, subjects: ParsedTable, episodes: ParsedTable) -> None:
        """A time zero in day numbers is refused beside episodes that count from time zero.

        Otherwise it may be a shared clock, such as age in days, and is only pointed out.
        """
        if self.origin != "number" or not _looks_serial(subjects, "start"):
            return
        latest = max((episodes.statistics.get(f"{r}_max") or 0 for r in episodes.kinds), default=0)
        if self._is_coarse and episodes.statistics["rows"] and latest < _SERIAL_DAYS[0] / 2:
            raise DataError(_serial_advice(subjects, "start"))
        subjects.account.assumptions.append(
            f"{_serial_advice(subjects, 'start')} They were read as plain {self.unit}."
        )

    @property
    def _is_coarse(self) -> bool:
        return ticks.SECONDS_PER_UNIT[self.unit] >= ticks.SECONDS_PER_UNIT["days"]


def _looks_serial(rows: ParsedTable, role: str) -> bool:
    source = rows.account.table.source
    low, high = (rows.statistics.get(f"{role}_{end}") or 0 for end in ("min", "max"))
    in_range = _SERIAL_DAYS[0] <= low and high <= _SERIAL_DAYS[1]
    return (
        in_range and isinstance(getattr(source, role, ""), str) and source.date_format != "number"
    )


def _serial_advice(rows: ParsedTable, role: str) -> str:
    table = rows.account.table
    return (
        f"{table.name}: '{getattr(table.source, role, role)}' holds numbers that look like a "
        f"spreadsheet's serial dates. Set {table.block}.date_format to excel or sas if they are "
        "dates, and to number if they are not."
    )


def number_ticks(value: str) -> str:
    return _whole(f"{value} * 1e9")


def _whole(value: str) -> str:
    limit = f"{ticks.LIMIT}D"
    beyond = [(f"{value} > {limit}", limit), (f"{value} < -{limit}", f"-{limit}")]
    return f"bigint({sql.case(beyond, f'rint({value})')})"


def readable(role: str, kind: str | None) -> str:
    """SQL: a parsed time as people would write it."""
    return instants.to_naive(f"`{role}`") if kind == "instant" else f"`{role}`"
