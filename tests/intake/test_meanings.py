"""One synthetic cohort in layouts that were once misread: each warns, and its advice is right.

The expected coefficients come from a separate, literal implementation. Here the cohort that was
read is fitted by `tests/literal.py`, so that a case costs no more than its reading.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pairgee_spark.config import load_config
from pairgee_spark.errors import ConfigError, DataError
from tests import literal
from tests.intake.support import cohort_of, episodes_of, removed, settings, subjects_of, write

CASES = Path(__file__).parents[1] / "cases"
CLEAN, WITH_DEATHS, LENGTH_ZERO = [19.1960, 5.8818], [19.0812, 5.4421], [19.7441, 4.9179]
slow = pytest.mark.slow


def table(file, **keys):
    return {"path": CASES / file, "id": "id", **keys}


def read(spark, folder, blocks, name="trt", death=None, unit="days"):
    values = blocks | {"windows": {"tau": 30, "unit": unit}, "output": {"path": str(folder)}}
    return cohort_of(spark, values | {"model": {"formula": name, "death": death}}, [name])


def unweighted_fit(cohort, tau=30, windows=6):
    """The intercept and the slope of the one covariate. A death is an event."""
    subjects = subjects_of(cohort, "died", cohort.covariates[0].column)
    episodes, rows = episodes_of(cohort), []
    for subject, (follow_up, died, x) in subjects.items():
        merged = literal.merge([row[1:] for row in episodes if row[0] == subject], follow_up)
        for t in (t for t in range(0, tau * windows, tau) if t < follow_up):
            rows.append(
                {"t": t, "x": x} | literal.window(merged, follow_up, died, t, "onset", "event")
            )
    rows = pd.DataFrame(rows).query("at_risk == 1").copy()
    for _, window in rows.groupby("t"):
        rows.loc[window.index, "y"] = literal.jackknife(window["time"], window["event"], tau)
    rows = rows.dropna()
    return list(np.polyfit(rows["x"], rows["y"], 1)[::-1])


def warned(cohort):
    return {warning.code: warning.message for warning in cohort.warnings}


def rows_of(case, **keys):
    return {"states": table(f"init/{case}/rows.csv", start="tstart", end="tstop", **keys)}


def adam(**keys):
    keys["id"] = "USUBJID"
    return {
        "subjects": table("init/adam-study-days/adsl.csv", start="TRTSDT", end="EOSDY", **keys),
        "episodes": table("init/adam-study-days/adae.csv", start="ASTDY", end="AENDY", **keys),
    }


def labelled(**keys):
    folder = "reading/stata-labelled-missing-codes"
    return {
        "subjects": table(f"{folder}/patients.dta", end="futime", **keys),
        "episodes": table(f"{folder}/stays.dta", start="admit", end="disch"),
    }


PATIENTS = {"subjects": table("init/event-list-as-feed/patients.csv", end="futime")}
EVENT_LIST = "init/event-list-as-feed/events.csv"
STATUSES = {"time": "time", "status": "status", "event": [1], "death": [2], "censored": [0]}
FLAG = {"state": "hosp", "episode": [1], "at_risk": [0]}
ENTERED = {"episode": ["hospital"], "death": ["death"]}
# For each case: as first configured, what the warning says, as advised, and the right fit.
ADVICE = {
    "tmerge": (
        rows_of("tmerge-event-read-as-state", died="death", **FLAG),
        ("misread_states", "states.recovery"),
        rows_of("tmerge-event-read-as-state", died="death", event="hosp = 1", recovery="disch"),
        {"death": "event"},
        WITH_DEATHS,
    ),
    "entered": (
        rows_of("state-entered-at-end", state="state", at_risk=["home", "censor"], **ENTERED),
        ("misread_states", "'state' as states.next"),
        rows_of("state-entered-at-end", state="istate", next="state", at_risk=["home"], **ENTERED),
        {"death": "event"},
        WITH_DEATHS,
    ),
    "spells": (
        rows_of("spells-event-named-hosp", gaps="at_risk", **FLAG),
        ("misread_states", 'states.event, in the form "hosp = CODE"'),
        rows_of("spells-event-named-hosp", event="hosp = 1"),
        {},
        CLEAN,
    ),
    "events": (
        PATIENTS | {"states": table(EVENT_LIST, start="time", state="status", episode=1, death=2)},
        ("misread_states", "as events in place of states, with time: time and status: status"),
        PATIENTS | {"events": table(EVENT_LIST, **STATUSES)},
        {"death": "event"},
        LENGTH_ZERO,
    ),
    "study_days": (
        adam(),
        ("study_days", "episodes.date_format: study_day"),
        adam(date_format="study_day"),
        {"name": "TRT01PN"},
        CLEAN,
    ),
    "labelled": (
        labelled(),
        ("labelled_values", "subjects.missing_codes, in the form {bmi: [-9, -8]}"),
        labelled(missing_codes={"bmi": [-9, -8]}),
        {"name": "bmi"},
        [27.4867, -0.2193],
    ),
}


@pytest.mark.parametrize(
    "case",
    [case if case in ("tmerge", "events") else pytest.param(case, marks=slow) for case in ADVICE],
)
def test_a_misreading_is_named_and_its_advice_gives_the_right_fit(spark, tmp_path, case):
    wrong, (code, words), right, options, expected = ADVICE[case]
    assert words in warned(read(spark, tmp_path, wrong, **options))[code]
    cohort = read(spark, tmp_path, right, **options)
    assert cohort.warnings == []
    assert unweighted_fit(cohort) == pytest.approx(expected, abs=1e-4)


@slow
def test_spells_at_risk_are_led_to_their_flag_and_not_to_gaps(spark, tmp_path):
    with pytest.raises(DataError, match=r"gap between rows\. If 'hosp' tells.*states\.event"):
        read(spark, tmp_path, rows_of("spells-event-named-hosp", **FLAG))
    blocks = {
        "subjects": table("init/spells-as-episodes/patients.csv", end="futime"),
        "states": table(
            "init/spells-as-episodes/rows.csv", start="start", end="end", event="failure"
        ),
    }
    assert unweighted_fit(read(spark, tmp_path, blocks)) == pytest.approx(CLEAN, abs=1e-4)


@slow
def test_single_and_double_precision_meet(spark, tmp_path):
    keys = {"start": "tstart", "end": "tstop", "state": "ill", "episode": [1]}
    blocks = {"states": table("reading/stata-float-times/rows.dta", **keys)}
    cohort = read(spark, tmp_path, blocks, unit="months")
    assert cohort.warnings == []
    assert unweighted_fit(cohort, tau=1, windows=5) == pytest.approx([0.6403, 0.195], abs=1e-4)


def test_an_open_episode_that_another_follows(spark, tmp_path):
    folder = "reading/missing-discharge-then-readmitted"
    stays = pd.read_csv(CASES / folder / "stays.csv")
    followed = stays["discharge"].isna() & (
        stays["admit"] < stays.groupby("id")["admit"].transform("max")
    )
    assert followed.sum() == 10
    blocks = {
        "subjects": table(f"{folder}/patients.csv", end="futime"),
        "episodes": table(f"{folder}/stays.csv", start="admit", end="discharge"),
    }
    message = warned(read(spark, tmp_path, blocks))["open_episodes"]
    assert (
        f"{stays['id'][followed].nunique()} subjects have an episode with no 'discharge'" in message
    )
    assert "episodes.open_length" in message

    # One empty end, the latest of all, hides none of the ends that a placeholder stands for.
    coded = stays.fillna({"discharge": 99999})
    coded.loc[coded["admit"].idxmax(), "discharge"] = None
    coded.to_csv(tmp_path / "coded.csv", index=False)
    episodes = blocks["episodes"] | {"path": tmp_path / "coded.csv"}
    assert (
        warned(read(spark, tmp_path, blocks | {"episodes": episodes}))["open_episodes"] == message
    )

    blocks["episodes"]["open_length"] = 4
    cohort = read(spark, tmp_path, blocks)
    stays.loc[followed, "discharge"] = stays["admit"] + 4
    expected = {(str(i), a, None if pd.isna(b) else b) for i, a, b in stays.itertuples(index=False)}
    assert (set(episodes_of(cohort)), cohort.warnings) == (expected, [])


@slow
def test_study_days_skip_zero_and_missing_codes_empty_any_column(spark, tmp_path):
    subjects = "id,end,dose,site\na,15,-9.00,Unknown\nb,8,2.5,north\nc,0,1,north\nd,8,refused,south"
    keys = {"date_format": "study_day", "on_invalid": "drop"}
    codes = {"missing_codes": {"dose": [-9, "refused"], "site": "unknown"}}
    episodes = "id,start,end\na,-7,1\na,8,\na,15,999"
    open_ends = {"missing_codes": {"end": 999}, "open_length": 0.5}
    values = settings(tmp_path, subjects, episodes, keys | codes, keys | open_ends)
    cohort = cohort_of(spark, values | {"windows": {"tau": 1, "unit": "weeks"}}, ["dose", "site"])
    expected = {"a": (2, None, None), "b": (1, 2.5, "north"), "d": (1, None, "south")}
    assert subjects_of(cohort, "dose", "site") == expected
    assert removed(cohort.attrition, "subjects") == {"invalid: unreadable time in 'end'": 1}
    assert episodes_of(cohort) == [("a", -1, 0), ("a", 1, 1.5), ("a", 2, None)]
    values["subjects"]["missing_codes"] = {"doze": [-9]}
    with pytest.raises(DataError, match=r"missing_codes: there is no column 'doze'.*dose"):
        cohort_of(spark, values)


def test_a_list_of_events_alone(spark, tmp_path):
    rows = """
        id,time,status,arm,w
        a,9,0,1,2
        a,3,1,,2
        a,0,0,1,2
        dies,4,1,0,1
        dies,6,2,0,1
        quiet,7,0,0,1
        changes,1,1,0,1
        changes,5,0,1,1
        unlisted,1,3,0,1
        unlisted,5,0,0,1
    """
    events = {"path": write(tmp_path, "e.csv", rows), "id": "id", "on_invalid": "drop", **STATUSES}
    blocks = {"events": events, "subjects": {"weight": "w"}}
    cohort = read(spark, tmp_path / "out", blocks, "arm", "event")
    expected = {"a": (9, False, 1, 2), "dies": (6, True, 0, 1), "quiet": (7, False, 0, 1)}
    assert subjects_of(cohort, "died", "arm", "subject_weight") == expected
    assert episodes_of(cohort) == [("a", 3, 3), ("dies", 4, 4)]
    assert removed(cohort.attrition, "subjects") == {
        "has an invalid row of events": 1,
        "invalid: a covariate differs among the subject's rows of events": 1,
    }


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({"events": table("e.csv", **STATUSES | {"censored": [1]})}, "'1' is under more than one"),
        ({"events": table("e.csv", **STATUSES)}, "model.death: the input has deaths"),
        (rows_of("x", recovery="out", **FLAG), "states.recovery: with 'event'"),
    ],
)
def test_contradictory_keys(blocks, message):
    with pytest.raises(ConfigError, match=message):
        load_config(blocks | {"windows": {"tau": 1}, "model": {"formula": "1"}})
