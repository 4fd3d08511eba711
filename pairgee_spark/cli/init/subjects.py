"""Find time zero, the end of follow-up and death among the columns that describe a subject."""

from pairgee_spark.cli.init import names
from pairgee_spark.cli.init.draft import Block, listed
from pairgee_spark.cli.init.sample import Sample, condition

_FIRST_DISCHARGE = "{episode: first, at: end}"


def describe(people: Sample, rows: Sample, course: Block, deaths: Sample | None) -> Block:
    """The block `subjects`. `course` is the block that describes `rows`."""
    is_states, is_apart = course.name == "states", people.source != rows.source
    note = "One row a subject." if is_apart else "The same table, which must list every subject."
    block = people.block("subjects", note)
    is_dated = any(rows.is_dated(name) for name in course.columns if name in rows.rows)
    death_times, indicators = _death_columns(people)
    columns = [name for name in people.columns if name not in death_times + indicators]
    # A time that the living have too is the end of follow-up, whatever it is called.
    is_censored = bool(indicators) and any(people.rows[t].notna().all() for t in death_times)
    ends = _ends(people, columns) or (death_times if is_censored else [])
    if {"dod", "anchor_age"} <= set(people.columns) and "hadm_id" in rows.columns and not ends:
        _mimic(block, rows)
    else:
        if is_dated or not is_states:  # numbered states count from zero, whatever date that was
            _time_zero(block, people, [c for c in columns if c not in ends], is_dated, is_states)
        if ends or not is_states:
            unknown = "a column, a date, or a length of follow-up that holds for everyone"
            block.column("end", ends, "the end of follow-up" + f": {unknown}" * (not ends))
        if history := people.times(names.matching(columns, *names.HISTORY_START)):
            block.column("history_start", history, "since when the episodes are complete")
        else:
            block.offer("history_start", "a_column", "since when the episodes are complete")
    if not (course.has("death") or course.has("died")):
        _death(block, people, [] if is_censored else death_times, indicators, deaths)
    block.offer("where", "age >= 18", "a SQL filter")
    people.ask_for_date_format(block)
    return block


def _mimic(block: Block, rows: Sample) -> None:
    """MIMIC-IV has no dates of entry or exit, and knows of deaths for a year after a discharge."""
    alive = {"where": "hospital_expire_flag = 0"} if "hospital_expire_flag" in rows.columns else {}
    block.put("start", {"episode": "first", "at": "end", **alive}, "time zero: the first discharge")
    block.put("end", 365, "MIMIC records deaths for a year after a discharge")
    block.put("history_start", {"episode": "first", "at": "start"})


def _time_zero(
    block: Block, people: Sample, columns: list[str], is_dated: bool, is_states: bool
) -> None:
    columns = [name for name in columns if not names.has(name, names.HISTORY_START[0])]
    named = [name for name in columns if names.has(name, "|".join(names.TIME_ZERO_DATE))]
    dates = [name for name in named if people.is_dated(name)]
    starts = names.matching(dates, *names.TIME_ZERO_DATE)
    if not (starts or is_dated):
        starts = people.times(names.matching(columns, *names.TIME_ZERO_NUMBER))
    if starts:
        others = [name for name in dates if name not in starts]
        block.column("start", starts, "time zero" + f"; or {listed(others)}" * bool(others))
    elif is_dated and not is_states:
        advice = f"time zero: a column, a date, or {_FIRST_DISCHARGE} for the first discharge"
        block.put("start", "CHOOSE_A_TIME", advice)
    else:
        otherwise = "each subject's first row starts it" if is_dated else "times count from zero"
        block.offer("start", "a_column", f"time zero; without it, {otherwise}")


def _ends(people: Sample, columns: list[str]) -> list[str]:
    named = [name for name in columns if names.has(name, "|".join(names.FOLLOW_UP_END))]
    times = [
        name
        for name in people.times(named)
        if not names.has(name, names.NOT_FOLLOW_UP) and not _is_code(people, name)
    ]
    return names.matching(times, *names.FOLLOW_UP_END)


def _is_code(people: Sample, column: str) -> bool:
    """Whether the numbers are so few and small, as 1 and 2 are, that they can be no times."""
    values = set(people.values(column))
    return len(values) > 1 and values <= {"0", "1", "2", "3", "9"}


def _death_columns(people: Sample) -> tuple[list[str], list[str]]:
    """The columns that hold a time of death, and those that only tell whether there was one."""
    named = [
        name
        for name in names.matching(people.columns, names.DEATH)
        if not names.has(name, names.NOT_A_DEATH)
    ]
    times = [name for name in people.times(named) if not _is_code(people, name)]
    indicators = people.coded(name for name in named if name not in times)
    if len(times) > 1:
        times = [name for name in times if people.is_dated(name)] or times
    return times, indicators or people.coded(names.matching(people.columns, names.STATUS))


def _death(
    block: Block, people: Sample, times: list[str], indicators: list[str], table: Sample | None
) -> None:
    block.columns.update(indicators)
    if times:
        block.column("death", times, "the time of death, empty for the living")
    elif table:
        table = table.matched_to(people)
        named = names.matching(table.times(table.columns), names.DEATH, names.MOMENT)
        time = named[0] if len(named) == 1 else "CHOOSE_A_COLUMN"
        sheet = {} if table.source.sheet is None else {"sheet": table.source.sheet}
        source = {"path": table.source.path, **sheet, "id": table.id, "time": time}
        block.put("death", source, "the table of deaths")
    elif indicators:
        _died(block, people, indicators)
    else:
        block.offer("death", "a_column", "the time of death, empty for the living")


def _died(block: Block, people: Sample, indicators: list[str]) -> None:
    column, meaning = indicators[0], "the death is at the end of follow-up"
    is_named = len(indicators) == 1 and names.has(column, names.DEATH)
    dead = people.meaning(column, names.DEAD) or (people.meaning(column, names.YES) * is_named)
    if not block.has("end"):
        block.put("end", "CHOOSE_A_COLUMN", f"the end of follow-up, which {column} needs")
    if dead and len(indicators) == 1:
        block.put("died", condition(column, dead), meaning)
    elif is_named and people.kind(column) == "flag":
        block.put("died", column, meaning)
    else:
        values = people.values(column)
        advice = (
            f"who died at the end of follow-up, in SQL. {column} is one of {listed(values)}. "
            "If no column tells of deaths, remove this line and model.death."
        )
        block.put("died", "CHOOSE_A_CONDITION", advice)
