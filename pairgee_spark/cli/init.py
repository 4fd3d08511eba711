"""`pairgee init`: guess a starter configuration from two tables' columns. Spark is not started."""

import json
import os
import re
import textwrap
from collections.abc import Mapping, Sequence

import yaml

from pairgee_spark.errors import DataError
from pairgee_spark.intake.parsing import cells, dates
from pairgee_spark.intake.readers.preview import preview
from pairgee_spark.locations import files

Columns = Mapping[str, Sequence[str]]

_PERSONAL_ID = "(patient|subject|person|member|bene|pat|usubj).*id$|^(patient|subject|person|mrn)$"
_SUBJECT_TIMES = {
    "death": "death|died|dod$",
    "history_start": "history",
    "end": "end|last|exit|stop|censor|follow|futime",
    "start": "index|start|entry|baseline|random|enrol",
}
_EPISODE_TIMES = {"start": "adm|start|onset|begin|from", "end": "disch|dschrg|stop|end|thru|offset"}
_UNKNOWN = "CHOOSE_A_COLUMN"
_SUGGESTED_COVARIATES = 4


def starter_config(subjects: str, episodes: str) -> str:
    """Commented YAML. What cannot be guessed is marked, so that `pairgee check` points at it."""
    paths = [files.resolve(path, os.getcwd()) for path in (subjects, episodes)]
    people, stays = preview(paths[0], "subjects"), preview(paths[1], "episodes")
    subject_id = _subject_id(people)
    episode_id = _episode_id(stays, subject_id, people[subject_id])
    same_file = paths[0] == paths[1]
    times = _times(people, _SUBJECT_TIMES, {subject_id})
    spans = _times(stays, _EPISODE_TIMES, {episode_id, *(times.values() if same_file else ())})
    dated = "start" in spans and _kind(stays[spans["start"]]) != "number"
    start = "# start: a_column  # time zero; without it, times count from zero"
    if "start" in times:
        start = f"start: {_scalar(times['start'])}  # time zero"
    elif dated:
        start = "start: {episode: first, at: end}  # time zero: the first discharge, or a column"
    end = f"{_scalar(times.get('end', _UNKNOWN))}  # the end of follow-up: a column or a constant"
    if "end" not in times and dated:
        end = "365  # days of follow-up from time zero; better, a column or a date"
    used = {subject_id, *times.values(), *(spans.values() if same_file else ())}
    return f"""\
# A starter configuration, guessed from column names. Read every line, then run `pairgee check`.
subjects:
{_listing(people)}
  path: {_scalar(paths[0])}
  id: {_scalar(subject_id)}
  {start}
  end: {end}
  {_optional("history_start", times, "how far back the episodes are complete")}
  {_optional("death", times, "the time of death, empty for the living")}
  # where: age >= 18  # a SQL filter{_date_format(people, times)}
episodes:
{_listing(stays)}
  path: {_scalar(paths[1])}
  id: {_scalar(episode_id)}
  start: {_scalar(spans.get("start", _UNKNOWN))}
  end: {_scalar(spans.get("end", _UNKNOWN))}  # empty while an episode is still going on
  merge_gap: 0  # an episode that starts this soon after another ends joins it
  washout: 0  # time after an episode before the subject is at risk again
  on_invalid: error  # or drop, to count impossible rows and go on{_date_format(stays, spans)}
windows:
  tau: 30  # the horizon: event-free time is counted over the next tau
  every: 30  # the spacing of window starts
  unit: days
model:
  formula: {_scalar(_formula(people, used))}  # put the covariates of your question here
  {"" if "death" in times else "# "}death: event  # time to onset or death; or competing, or censor
output:
  path: results"""


def _scalar(text: str) -> str:
    plain = re.fullmatch(r"[A-Za-z/][\w./ +-]*\w|[A-Za-z]", text) and yaml.safe_load(text) == text
    return text if plain else json.dumps(text, ensure_ascii=False)


def _listing(columns: Columns) -> str:
    names = "".join(c for c in ", ".join(columns) if c.isprintable())
    return textwrap.fill(f"Columns: {names}", 98, initial_indent="  # ", subsequent_indent="  #   ")


def _optional(key: str, times: Mapping[str, str], meaning: str) -> str:
    line = f"{key}: {_scalar(times[key])}" if key in times else f"# {key}: a_column"
    return f"{line}  # {meaning}"


def _subject_id(columns: Columns) -> str:
    for pattern in (_PERSONAL_ID, "^id$", "id$"):
        for name in columns:
            if re.search(pattern, name, re.IGNORECASE):
                return name
    return next(iter(columns))


def _episode_id(columns: Columns, subject_id: str, ids: Sequence[str]) -> str:
    """A name that speaks of the patient wins, then values that the subject table has too."""

    def merit(name: str) -> tuple[bool, float, bool]:
        shared = len({*columns[name]} & {*ids}) / max(1, len({*columns[name]}))
        personal = re.search(_PERSONAL_ID, name, re.IGNORECASE)
        same = name.lower() == subject_id.lower()
        return bool(personal), shared + same * bool(shared), same

    return max(columns, key=merit)


def _kind(values: Sequence[str]) -> str:
    """Number, date, ambiguous (dates that need a format), label or empty."""
    try:
        style = dates.time_style(values, (), None, cells.decimal_mark(values), "", "")
    except DataError:
        return "ambiguous"
    if style.kind != "text":
        return "date" if style.kind == "compact" else style.kind
    is_date = style.spellings or cells.count(dates.ISO_DATE + ".*", values)
    return "date" if is_date else "label"


def _times(columns: Columns, patterns: Mapping[str, str], taken: set[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for role, pattern in patterns.items():
        candidates = [
            name
            for name, values in columns.items()
            if re.search(pattern, name.lower().replace("gender", "").replace("expend", ""))
            and name not in {*taken, *found.values()}
            and _kind(values) != "label"
            and not (values and {*values} <= {"0", "1"})
        ]
        if candidates:
            found[role] = max(candidates, key=lambda name: _kind(columns[name]) == "date")
    return found


def _date_format(columns: Columns, times: Mapping[str, str]) -> str:
    if all(_kind(columns[name]) != "ambiguous" for name in times.values()):
        return ""
    return "\n  # date_format: dd/MM/yyyy  # these dates are ambiguous: say how they are written"


def _formula(columns: Columns, used: set[str]) -> str:
    """The first few columns that vary, and are numbers or have a handful of labels."""
    terms = []
    for name, values in columns.items():
        kind, distinct = _kind(values), len({*values})
        suitable = kind == "number" or (kind == "label" and distinct <= min(8, len(values) / 2))
        is_id = re.search(r"(^|[_ .])id$|^_", name, re.IGNORECASE)
        if suitable and distinct > 1 and name not in used and not is_id and "`" not in name:
            terms.append(name if name.isidentifier() else f"`{name}`")
    return " + ".join(terms[:_SUGGESTED_COVARIATES]) or "1"
