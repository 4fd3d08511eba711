"""Recognise rows that tell a subject's state: intervals, mstate's long form, spells and feeds.

Spells at risk and episodes look alike, and to take one for the other swaps the two states. So the
rows decide, and not only the names: spells cover follow-up from its start, and episodes do not.
"""

from pairgee_spark.cli.init import names
from pairgee_spark.cli.init.draft import Block, listed
from pairgee_spark.cli.init.sample import Sample, condition

_NEARLY_ALL = 0.9


def transition_columns(rows: Sample) -> list[str]:
    """mstate's `from` and `to`, or nothing."""
    sides = (r"^(from|from_?state|state_?from)$", r"^(to|to_?state|state_?to|next_?state)$")
    found = [name for side in sides for name in rows.coded(names.matching(rows.columns, side))[:1]]
    others = rows.times(names.matching(set(rows.columns) - set(found), names.SPELL[1]))
    return found if len(found) == 2 and others else []


def recognise(
    rows: Sample, people: Sample | None, starts: list[str], ends: list[str]
) -> Block | None:
    """The block `states`, or None if these rows are not states."""
    if not ends:
        return _changes(rows, people)
    if len(starts) != 1 or len(ends) != 1:
        return None
    start, end = starts[0], ends[0]
    if transition := transition_columns(rows):
        return _transitions(rows, start, end, *transition)
    if not _are_neutral(starts, ends):
        return None
    state = [name for name in _state_columns(rows) if name not in (start, end)]
    event = _event_columns(rows)
    unbroken = _is_unbroken(rows, start, end)
    if state and (unbroken or _sorted_states(rows, state[0])[0]):
        block = _intervals(rows, start, end, "One row for each interval in a state.")
        return _with_state(block, rows, state)
    if len(event) == 1 and (unbroken or _fills_follow_up(rows, people, start, end)):
        return _spells(rows, start, end, event[0], unbroken)
    if unbroken:
        block = _intervals(rows, start, end, "These rows cover follow-up, so they are no episodes.")
        return _with_state(block, rows, [])
    return None


def doubt(rows: Sample, starts: list[str], ends: list[str]) -> str | None:
    """A question for rows that may as well be spells at risk as episodes."""
    events = [name for name in _event_columns(rows) if rows.kind(name) == "flag"]
    if not (events and len(starts) == len(ends) == 1 and _are_neutral(starts, ends)):
        return None
    return (
        f"If each row is an episode, write {starts[0]} here. If it is a spell at risk, which ends "
        f"in an onset where {events[0]} is 1, write the same, rename this block to states, and "
        f"add `event: {events[0]}`."
    )


def _are_neutral(starts: list[str], ends: list[str]) -> bool:
    """Whether the names leave open what a row is. `admitted` and `onset` do not."""
    if names.has(starts[0], names.EPISODE):
        return False
    pairs = zip((starts[0], ends[0]), names.SPELL, strict=True)
    return all(names.has(name, pattern) or names.has(name, "from|to$") for name, pattern in pairs)


def _state_columns(rows: Sample) -> list[str]:
    """The columns that are named like a state and change, or else whose words are states."""
    named = rows.coded(names.matching(rows.columns, names.STATE))
    worded = rows.coded(names.matching(rows.columns, names.KIND))
    return [name for name in named if not rows.is_constant(name)] or [
        name for name in worded if rows.kind(name) != "flag" and all(_sorted_states(rows, name)[:2])
    ]


def _event_columns(rows: Sample) -> list[str]:
    return rows.coded(names.matching(rows.columns, names.EVENT))


def _is_unbroken(rows: Sample, start: str, end: str) -> bool:
    """Whether nearly every row but a subject's first starts where another ends."""
    spans = rows.rows[[rows.id, start, end]].dropna(subset=[start]).drop_duplicates()
    later = len(spans) - spans[rows.id].nunique()
    lasting = spans[spans[start] != spans[end]]
    ended = set(zip(lasting[rows.id], lasting[end], strict=True))
    joined = sum(pair in ended for pair in zip(spans[rows.id], spans[start], strict=True))
    return later > 1 and joined >= _NEARLY_ALL * later


def _fills_follow_up(rows: Sample, people: Sample | None, start: str, end: str) -> bool:
    """Whether most subjects' rows begin at time zero, and leave gaps shorter than themselves."""
    times = rows.rows[[rows.id]].assign(_start=rows.as_numbers(start), _end=rows.as_numbers(end))
    by_subject = times.groupby(rows.id)
    spanned = (by_subject["_end"].max() - by_subject["_start"].min()).sum()
    if not (times["_end"] - times["_start"]).sum() > spanned / 2:
        return False
    first = rows.in_time_order(start).groupby(rows.id)[start].first()
    shares = [first.isin(["0", "0.0"]).mean()]
    if people and rows.is_dated(start):
        record = people.rows.drop_duplicates(people.id).set_index(people.id).reindex(first.index)
        shares += [(record[name] == first).mean() for name in record if people.is_dated(name)]
    return max(shares) > 0.6


def _intervals(rows: Sample, start: str, end: str, note: str) -> Block:
    block = rows.block("states", note)
    block.column("start", [start])
    block.column("end", [end])
    return block


def _transitions(rows: Sample, start: str, end: str, source: str, target: str) -> Block:
    block = _intervals(rows, start, end, "One row for each transition that could happen.")
    block.column("state", [source])
    block.column("next", [target])
    if event := _event_columns(rows):
        block.column("event", event, "marks the transition that did happen")
    _episode_values(block, rows, source)
    if dead := rows.meaning(target, names.DEAD):
        block.put("death", _codes(dead))
    elif final := [value for value in rows.values(target) if value not in rows.values(source)]:
        advice = f"the states that mean dead, or remove this line. Nobody leaves {listed(final)}"
        block.put("death", ["CHOOSE_DEATHS"], advice)
    return block


def _spells(rows: Sample, start: str, end: str, event: str, unbroken: bool) -> Block:
    """Andersen-Gill rows, unless `event` takes turns as a state does."""
    ordered = rows.in_time_order(start)
    following = ordered.groupby(rows.id)[event].shift(-1)
    inner, values = ordered[event][following.notna()], rows.values(event)
    if unbroken and len(inner) and (inner != following.dropna()).all() and inner.nunique() > 1:
        block = _intervals(rows, start, end, "One row for each interval.")
        block.columns.add(event)
        advice = (
            f"Write {event} if it is the state during a row. If it marks an onset at the row's "
            f"end, replace `state` and `episode` with `event: {event}`."
        )
        block.put("state", "CHOOSE_A_COLUMN", advice)
        _episode_values(block, rows, event)
        return block
    note = "One row for each spell at risk. The gap after an event, if any, is an episode."
    block = _intervals(rows, start, end, note)
    block.columns.add(event)
    others = [value for value in values if value not in ("0", "1")]
    if rows.kind(event) == "flag":
        block.put("event", event, "marks the spells that end in an onset")
    elif {"0", "1"} <= set(values) and not set(others) & set(inner):
        block.put("event", event, "1 marks the spells that end in an onset")
        advice = f"the codes of {event} that mean death. Only last rows have {listed(others)}"
        dead = rows.meaning(event, names.DEAD)
        block.put("death", _codes(dead) if dead == others else ["CHOOSE_DEATHS"], advice)
        return block
    else:
        advice = f"the spells that end in an onset, in SQL. {event} is one of {listed(values)}"
        block.put("event", "CHOOSE_A_CONDITION", advice)
        if dead := rows.meaning(event, names.DEAD):
            block.put("died", condition(event, dead))
    return _with_deaths(block, rows)


def _changes(rows: Sample, people: Sample | None) -> Block | None:
    """A feed of admissions and discharges, or a panel with a row for each day or week."""
    state = _state_columns(rows)
    if not state and not names.matching(rows.columns, names.LENGTH):
        kinds = rows.coded(names.matching(rows.columns, names.KIND))
        state = [name for name in kinds if rows.values(name)[1:] and not rows.is_constant(name)]
    times = rows.times(names.matching(rows.columns, names.MOMENT))
    times = [name for name in times if name not in state and not rows.is_constant(name)]
    if not (state and times):
        return None
    note = "One row for each change or observation of the state, which holds until the next row."
    if not people:
        note += " Follow-up ends at a subject's last row, unless a table of subjects gives `end`."
    block = rows.block("states", note)
    block.column("start", times)
    return _with_state(block, rows, state)


def _with_state(block: Block, rows: Sample, state: list[str]) -> Block:
    block.column("state", state, "" if len(state) == 1 else "the column of states")
    if len(state) != 1:
        block.put("episode", ["CHOOSE_STATES"], "the states that mean inside an episode")
    else:
        _episode_values(block, rows, state[0])
        if dead := rows.meaning(state[0], names.DEAD):
            block.put("death", _codes(dead))
    return _with_deaths(block, rows) if block.has("end") else block


def _with_deaths(block: Block, rows: Sample) -> Block:
    """A flag of death that changes along a subject's rows marks the row that ends in it."""
    flags = [
        name for name in names.matching(rows.columns, names.DEATH) if rows.kind(name) == "flag"
    ]
    flags = [name for name in flags if not rows.is_constant(name)]
    if flags and not (block.has("death") or block.has("died")):
        block.column("died", flags, "marks the row that ends in death")
    return block


def _sorted_states(rows: Sample, column: str) -> tuple[list[str], list[str], list[str]]:
    """The values that clearly mean inside an episode, those that mean at risk, and the unclear."""
    values = rows.values(column)
    inside, outside = (rows.meaning(column, words) for words in (names.IN_EPISODE, names.AT_RISK))
    if rows.kind(column) == "flag" and not rows.value_labels.get(column):
        ones = [value for value in values if value.lower() in ("1", "1.0", "true")]
        zeros = [value for value in values if value not in ones]
        if names.has(column, names.ONE_IS_AT_RISK):
            inside, outside = zeros, ones
        elif names.has(column, names.ONE_IS_EPISODE):
            inside, outside = ones, zeros
    known = {*inside, *outside, *rows.meaning(column, names.DEAD)}
    return inside, outside, [value for value in values if value not in known]


def _episode_values(block: Block, rows: Sample, column: str) -> None:
    inside, outside, unclear = _sorted_states(rows, column)
    if inside and outside and not unclear:
        block.put("episode", _codes(inside), "the states that mean inside an episode")
        block.put("at_risk", _codes(outside))
        return
    labels = rows.value_labels.get(column, {})
    values = [f"{v} ({labels[v]})" if v in labels else v for v in rows.values(column)]
    advice = f"which of {listed(values)} mean inside an episode"
    block.put("episode", ["CHOOSE_STATES"], advice)
    if len(values) > 2 and not block.has("next") and not rows.meaning(column, names.DEAD):
        block.offer("death", "[9]", "the states that mean dead; all others are at risk")


def _codes(values: list[str]) -> list[int | str]:
    return [int(v) if v.isdigit() and str(int(v)) == v else v for v in values]
