"""Tell what the rows of a table are: episodes, numbered pairs of times, or states."""

import re
from collections import defaultdict

from pairgee_spark.cli.init import names, states
from pairgee_spark.cli.init.draft import Block, listed
from pairgee_spark.cli.init.sample import Sample, condition

_NUMBERED = re.compile(r"(.*?[^\W\d_])[_.]?\d+(\D*)")


def describe_rows(rows: Sample, people: Sample | None) -> Block:
    """The block `episodes` or `states`."""
    starts, ends = _span(rows)
    block = (
        _wide(rows)
        or states.recognise(rows, people, starts, ends)
        or _episodes(rows, people, starts, ends)
    )
    block.put("merge_gap", 0, "an episode that starts this soon after another ends joins it")
    block.put("washout", 0, "time after an episode before the subject is at risk again")
    block.put("on_invalid", "error", "or drop, to count impossible rows and go on")
    rows.ask_for_date_format(block)
    return block


def _span(rows: Sample) -> tuple[list[str], list[str]]:
    """The columns that may be a row's start, and those that may be its end."""
    transition = states.transition_columns(rows)
    columns = [name for name in rows.columns if name not in transition]
    found = [
        [
            [name for name in names.matching(columns, pattern) if _may_be_time(rows, name)]
            for pattern in pair
        ]
        for pair in names.PAIRS
    ]
    for starts, ends in found:
        if starts and ends:
            return _paired(rows, starts, ends)
    starts, ends = (next((pair[side] for pair in found if pair[side]), []) for side in (0, 1))
    return _paired(rows, starts, ends) if starts and ends else (starts, ends)


def _may_be_time(rows: Sample, column: str) -> bool:
    """A `start` of only 0 and 1 is a time, and an `admitted` of only 0 and 1 is not."""
    is_start = rows.kind(column) == "flag" and names.has(column, r"^t?_?start$")
    is_code = names.has(column, r"(^|_)(id|cd|code|type|source|status|flag|location|age)$")
    return is_start or (bool(rows.times([column])) and not is_code)


def _paired(rows: Sample, starts: list[str], ends: list[str]) -> tuple[list[str], list[str]]:
    """Narrow down to the pairs that vary within a subject, that share a stem and that are dates."""
    pairs = [(start, end) for start in starts for end in ends]
    for is_better in (
        lambda start, end: not (rows.is_constant(start) or rows.is_constant(end)),
        lambda start, end: _stem(start) == _stem(end),
        lambda start, end: not names.has(start, r"study|follow|^fu_|obs|enrol|trt"),
        lambda start, end: rows.is_dated(start) and rows.is_dated(end),
    ):
        pairs = [pair for pair in pairs if is_better(*pair)] or pairs
    starts, ends = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    return starts, ends


def _stem(name: str) -> str:
    return re.sub(
        r"start|begin|onset|stop|end|offset|adm[a-z]*?(?=_|d|t|$)|disch", "", name.lower()
    )


def _wide(rows: Sample) -> Block | None:
    """Numbered columns, such as admit1, disch1, admit2, disch2."""
    families = defaultdict(list)
    for name in rows.columns:
        if match := _NUMBERED.fullmatch(name):
            families[f"{match[1]}*{match[2]}"].append(name)
    patterns = [p for p, group in families.items() if len(group) > 1 and rows.times(group[:1])]
    patterns = [p for p in patterns if not names.has(p, r"(^|_)(cd|code|id|type|dx|icd)")]
    starts = names.matching(patterns, *(start for start, _ in names.PAIRS), names.EVENT_TIMES)
    if not starts or rows.repeats_ids:
        return None
    others = [pattern for pattern in patterns if pattern not in starts]
    ends = names.matching(others, *(end for _, end in names.PAIRS))
    lengths = [] if ends else names.matching(others, names.LENGTH)
    block = rows.block("episodes", "One row a subject. In a name, * stands for each number.")
    block.column("start", starts)
    _end_or_length(block, ends, lengths, rows.is_dated(families[starts[0]][0]))
    block.columns.update(name for group in families.values() if len(group) > 1 for name in group)
    return block


def _episodes(rows: Sample, people: Sample | None, starts: list[str], ends: list[str]) -> Block:
    block = rows.block("episodes", "One row an episode.")
    others = [name for name in rows.columns if name not in starts]
    lengths = [name for name in names.matching(others, names.LENGTH) if rows.kind(name) != "label"]
    if not people and len(starts) == 1 and rows.repeats_ids and not rows.is_constant(starts[0]):
        ends = [name for name in ends if not rows.is_constant(name)]  # that is follow-up's end
    if lengths and not (starts or ends):
        starts = rows.times(names.matching(set(others) - set(lengths), names.MOMENT))
    if doubt := states.doubt(rows, starts, ends):
        block.columns.update(starts)
        block.put("start", "CHOOSE_A_COLUMN", doubt)
    else:
        block.column("start", starts, "when an episode begins")
    _end_or_length(block, ends, [] if ends else lengths, any(map(rows.is_dated, starts)))
    for column in rows.coded(names.matching(rows.columns, names.VISIT_CLASS)):
        if (stays := rows.meaning(column, "^inpatient$")) and len(rows.values(column)) > 1:
            kinds = f"{column} is one of {listed(rows.values(column))}"
            advice = f"the rows that are episodes, such as {condition(column, stays)}: {kinds}"
            block.put("where", "CHOOSE_A_CONDITION", advice)
            break
    return block


def _end_or_length(block: Block, ends: list[str], lengths: list[str], is_dated: bool) -> None:
    if not lengths:
        meaning = "empty while an episode is still going on"
        unknown = "when it ends. Only for events that take no time, repeat the start"
        block.column("end", ends, meaning if ends else unknown)
        return
    block.column("length", lengths, "how long an episode lasts")
    in_days = is_dated and names.matching(lengths, r"(^|_)(los|nights)($|_)|length_of_stay")
    if unit := names.unit_of(lengths) or ("days" if in_days else None):
        block.put("length_unit", unit)
    else:
        block.offer("length_unit", "days", "the unit of that length, if it is not windows.unit")
