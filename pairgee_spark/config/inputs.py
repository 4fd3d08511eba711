"""The blocks of the configuration that say where the data are and what their columns mean."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal
from zoneinfo import ZoneInfo

from pairgee_spark.config.formats import Format
from pairgee_spark.config.parsing import Section, bounded


@dataclass(frozen=True, kw_only=True)
class Options(Section):
    """How a table is read, wherever it is."""

    format: Format | None = None
    on_invalid: Literal["error", "drop"] = "error"
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    multiline: bool | None = None
    date_format: str | None = None
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()

    @property
    def separator(self) -> str | None:
        return "\t" if self.delimiter in ("tab", "\\t") else self.delimiter

    def problems(self, key: str) -> Iterator[str]:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\\\r\n'):
            yield f"{key}.delimiter: give one character, such as ';', or the word tab."
        try:
            b"a".decode(codecs.lookup(self.encoding or "utf-8").name, "replace")
        except LookupError:
            yield f"{key}.encoding: '{self.encoding}' is unknown. Try utf-8, utf-16 or cp1252."
        for name in sorted({*map(str.lower, self.categorical)} & {*map(str.lower, self.numeric)}):
            yield f"{key}: '{name}' is under both categorical and numeric. Keep one."


@dataclass(frozen=True, kw_only=True)
class Source(Options):
    path: str | None = None
    table: str | None = None
    data: Any = field(default=None, compare=False, repr=False)
    version: int | None = bounded(None, at_least=0)
    sheet: str | None = None
    where: str | None = None
    id: str

    @property
    def time_columns(self) -> tuple[str, ...]:
        values = (getattr(self, key, None) for key in _TIME_KEYS)
        return tuple(value for value in values if isinstance(value, str))

    def problems(self, key: str) -> Iterator[str]:
        yield from super().problems(key)
        if sum(source is not None for source in (self.path, self.table, self.data)) != 1:
            yield f"{key}: give exactly one of 'path' and 'table' (or 'data', from Python)."


_TIME_KEYS = ("start", "end", "history_start", "death", "time")


@dataclass(frozen=True, kw_only=True)
class Merging(Section):
    merge_gap: float = bounded(0.0, at_least=0)
    washout: float = bounded(0.0, at_least=0)


@dataclass(frozen=True, kw_only=True)
class Anchor(Section):
    """A time taken from one of the subject's own episodes."""

    episode: Literal["first", "last"]
    at: Literal["start", "end"] = "end"
    plus: float = bounded(0.0, at_least=-1e8, at_most=1e8)
    where: str | None = None


@dataclass(frozen=True, kw_only=True)
class Deaths(Source):
    time: str


@dataclass(frozen=True, kw_only=True)
class Subjects(Source):
    start: str | float | date | Anchor | None = None
    end: str | float | date | Anchor | None = None
    history_start: str | float | date | Anchor | None = None
    death: str | Deaths | None = None


@dataclass(frozen=True, kw_only=True)
class Episodes(Source, Merging):
    start: str
    end: str


@dataclass(frozen=True, kw_only=True)
class Scores(Source, Merging):
    time: str
    value: str
    threshold: float
    relative_to_baseline: bool = False
    reached: Literal["at_least", "above", "at_most", "below"] = "at_least"
    max_gap: float | None = bounded(None, above=0)


@dataclass(frozen=True, kw_only=True)
class Measurements(Source):
    time: str
    columns: tuple[str, ...]
    max_age: float | None = bounded(None, at_least=0)


@dataclass(frozen=True, kw_only=True)
class OmopCohort(Source):
    id: str = "subject_id"
    start: str = "cohort_start_date"
    end: str = "cohort_end_date"


@dataclass(frozen=True, kw_only=True)
class Omop(Options, Merging):
    path: str | None = None
    schema: str | None = None
    visit_concepts: tuple[int, ...] = (9201, 262)
    cohort: OmopCohort | None = None
    index: Anchor | None = None
    deaths: bool = True
    datetimes: bool = False

    def problems(self, key: str) -> Iterator[str]:
        yield from super().problems(key)
        if (self.path is None) == (self.schema is None):
            yield f"{key}: give exactly one of 'path' and 'schema'."
        if not self.visit_concepts:
            yield f"{key}.visit_concepts: list at least one concept id, such as 9201."
        if self.cohort and self.index:
            yield f"{key}: 'cohort' and 'index' both set time zero. Keep one."


@dataclass(frozen=True, kw_only=True)
class InputConfig(Section):
    """The top-level keys that describe the input."""

    subjects: Subjects | None = None
    episodes: Episodes | None = None
    scores: Scores | None = None
    omop: Omop | None = None
    measurements: tuple[Measurements, ...] = ()
    time_zone: str | None = None

    @property
    def merge_gap(self) -> float:
        return self._merging.merge_gap

    @property
    def washout(self) -> float:
        return self._merging.washout

    @property
    def _merging(self) -> Merging:
        return self.episodes or self.scores or self.omop or Merging()

    @property
    def has_deaths(self) -> bool:
        if self.omop:
            return self.omop.deaths
        return self.subjects is not None and self.subjects.death is not None

    @property
    def anchors(self) -> dict[str, Anchor]:
        """The subjects' times that come from their episodes, by key."""
        times = {key: getattr(self.subjects, key, None) for key in _TIME_KEYS}
        if self.omop:
            times["start"] = self.omop.index
        return {key: time for key, time in times.items() if isinstance(time, Anchor)}

    def problems(self, key: str) -> Iterator[str]:
        try:
            ZoneInfo(self.time_zone or "UTC")
        except (KeyError, ValueError, OSError):
            yield f"time_zone: '{self.time_zone}' is unknown. Give a name such as Europe/Paris."
        if self.omop:
            if self.subjects or self.episodes or self.scores:
                yield "omop: it replaces subjects, episodes and scores. Remove those, or omop."
            return
        if self.subjects is None:
            yield "subjects: this key is required. Add it."
        elif self.subjects.end is None and self.scores is None:
            yield "subjects.end: this key is required. Add it."
        if self.episodes is None and self.scores is None:
            yield "episodes: this key is required. Add it, or derive episodes with 'scores'."
        if self.episodes and self.scores:
            yield "scores: it replaces episodes. Keep one of the two."
        if self.scores:
            for name in self.anchors:
                yield f"subjects.{name}: with scores, give a column or a constant."
