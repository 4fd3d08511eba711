"""What columns and tables are usually called: in R's survival and mstate, ADaM, MIMIC and claims.

A pattern is searched in a name's lower-case words, joined by underscores: `entryDate` and
`entry.date` are both `entry_date`. In a tuple of patterns, the earlier are the stronger evidence.
"""

import re
from collections.abc import Iterable


def _word(pattern: str) -> str:
    return f"(?:^|_)(?:{pattern})(?:$|_)"


def _time(pattern: str) -> str:
    """A word that may have `date`, `time` or the like run into it, as in `enddate` or `tstop`."""
    return _word(f"(?:t|d|dt|date|day|time)?(?:{pattern})(?:d|dt|dtc|dtm|date|day|time|datetime)?")


SUBJECT_TABLE = r"patient|subject|^adsl$|^dm$|people|person|cohort|beneficiar|member|baseline|demog"
EPISODE_TABLE = r"admission|stay|episode|encounter|inpatient|hospitali|spell|states|^adae$|^adt$"
DEATH_TABLE = r"^deaths?$|mortality"
NOTES_TABLE = r"read_?me|licen[cs]e|^source$|^notes?$|codebook|dictionary|^about$"

SUBJECT_ID = (
    r"^usubjid$",
    r"(patient|subj|person|member|bene|participant|enrol|desynpuf|^pat|^pt|^p)[a-z]*?_?"
    r"(id|no|nr|num|number|key)$|^(patient|subject|person|participant|mrn|lopnr|eid)$",
    r"^id$",
    r"_id$",
)

_BEGINS = r"start|begin|beg|onset"
_ENDS = r"stop|end|finish|offset|resolved|resolution|recovery|recovered|remission"
SPELL = (
    _time("start|begin|t0|time1") + "|start(_?d(t|ate))?$",
    _time("stop|end|time2") + "|(stop|_end)(_?d(t|ate))?$",
)
"""Names that say nothing of what happens between the two times."""
EPISODE = r"episode|stay|hosp|relapse|^ae_|^ep_"
PAIRS = (
    (r"(^|_)adm(it|is|sn|dt|date|day|$|_|\d)", r"disch|dsch|(^|_)dis(dt|date|$|_|\d)"),
    (r"^astdtm$", r"^aendtm$"),
    (r"^astdt$", r"^aendt$"),
    (r"^[a-z]{2}stdtc$", r"^[a-z]{2}endtc$"),
    (r"^a?[a-z]?stdy$", r"^a?[a-z]?endy$"),
    (_time("in"), _time("out")),
    (_time(_BEGINS) + "|start$", _time(_ENDS) + "|stop$"),
    (_time("from"), _time("thru|through|to|until")),
    (r"^time1$", r"^time2$"),
)
"""The start and the end of a row."""
LENGTH = _word(r"los|length|len|duration|dur|adurn|nights|days|hours|utlztn_day_cnt")
MOMENT = _time("day|date|time|t|week|month|year|ady|adt|start|timestamp|datetime")
EVENT_TIMES = r"etime|event|relapse|recur|onset"

TIME_ZERO_DATE = (
    _time("index|time_zero|t0"),
    _time("rand|random|randomi[sz](ation|ed)"),
    r"^(trtsdtm?|rfstdtc?)$",
    _time("entry|enroll?(ment|ed)?|baseline|inclusion|start"),
)
TIME_ZERO_NUMBER = (r"^((entry|start|enroll?ment|t0|time_zero)(_?(day|time))?|index_?(day|time))$",)
FOLLOW_UP_END = (
    r"^fu_?(time|days|months|years|end.*)?$|follow_?up($|_?(time|days|months|years|end|date))"
    r"|^eosd[ty]$|^(obs|surv)_?time$|" + _time("censor(ing|ed)?|cens|exit"),
    r"last_?(seen|contact|visit|alive|follow|fu|obs|known|date|day)|^(lstalvdt|rfendtc?|rfpendtc)$",
    _time("end|stop"),
    r"^(time|days|months|years)$",
)
NOT_FOLLOW_UP = r"trt|treat|drug|therapy|dose|(^|_)age($|_)"
HISTORY_START = (r"history_?(start|from|since|date)|lookback",)
DEATH = r"death|died|dead|deceased|^dth(dt|dtc|dy|fl)$|" + _word("dod|mortality|expired?")
NOT_A_DEATH = _word("age|year|yr|month|cause|place|cv|cardiac|hospital")
STATUS = r"^(status|vital_?status|fustat|outcome|event|stat|alive)$"

ONE_IS_EPISODE = _word(
    "state|(in_?)?hosp|in_?(hospital|episode)|hospitali[sz]ed|inpatient|ill|sick"
)
ONE_IS_AT_RISK = _word("at_?risk")
STATE = "|".join([ONE_IS_EPISODE, ONE_IS_AT_RISK, _word("phase|location")])
EVENT = r"^(status|event|events|evt|delta|relapse|recurrence|readmi[a-z]*|event_?(flag|ind))$"
KIND = _word("type|event|status|action|movement|transition|eventtype")
VISIT_CLASS = r"class$|(^|_)(type|setting)$"

DEAD = r"^(dead|death|died|deceased|expired)$"
ALIVE = r"^(alive|living|censored)$"
YES = r"^(y|yes)$"
IN_EPISODE = (
    r"^(admit(ted)?|admission|a01|in|inpatient|(in_)?hospital(i[sz]ed)?|ill|sick|relapsed?"
    r"|(in_)?episode|exacerbation|onset|start)$"
)
AT_RISK = (
    r"^(discharged?|a03|out|outpatient|(at_)?home|well|healthy|remission|community|stable"
    r"|recover(y|ed)|at_risk|end|stop)$"
)

TREATMENT = _word(r"trt|treat|treated|treatment|arm|rx|group|exposed|exposure|trt_?01_?[pa]")
AGE = r"^(age|anchor_age|age_(years|at_(entry|index|baseline)))$"
SEX = _word("sex|gender")
CODE = _word("cd|code|race|site|center|centre|hospital|region")
NO_COVARIATE = "|".join(
    [
        r"(^|_)id($|_)|^(study|site|u?subj|pat|enrol|record|row|hadm)id$|^(x|index|random|unnamed.*)$",
        _word(r"no|nr|key|row|obs|seq|mrn|ssn|npi|inst|enum|trans|from|to|n|count|cnt|num"),
        _word(r"name|first|last|prefix|suffix|zip|fips|lat|lon|county|dob|birth.*"),
        _word(
            r"dt|dy|days?|weeks?|months?|mons|years?|aval|cnsr|cens.*|delta|total|cost|expenses|coverage"
        ),
        r"state|status|stat$|event|outcome|recur|relapse|readm|episodes|stays|alive|surv|expire",
        r"time|date|follow|^fu|^eos|^dth|^dcs|fl$",
        DEATH,
        STATE,
        LENGTH,
    ]
)
"""Ids, times, states, outcomes and counts of them, which must never be offered as covariates."""


def words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    return re.sub(r"[\W_]+", "_", spaced).strip("_").lower()


def has(name: str, pattern: str) -> bool:
    return bool(re.search(pattern, words(name)))


def matching(columns: Iterable[str], *patterns: str) -> list[str]:
    """The columns that match the first pattern that any of them matches."""
    columns = list(columns)
    found = ([name for name in columns if has(name, pattern)] for pattern in patterns)
    return next(filter(None, found), [])


def unit_of(columns: Iterable[str]) -> str | None:
    """The unit of time that these names speak of, if they speak of one."""
    units = ("hour", "day", "week", "month", "year")
    found = {unit for name in columns for unit in units if has(name, _word(f"{unit}s?"))}
    return f"{found.pop()}s" if len(found) == 1 else None
