"""Clocks, whole days, time zones, and times taken from other tables."""

import json
import os
import subprocess
import sys

import pytest

from pairgee_spark.errors import DataError
from tests.intake.support import (
    cohort_of,
    episodes_of,
    notes,
    removed,
    settings,
    subjects_of,
    write,
)

START = {"start": "start"}


@pytest.mark.core
def test_bare_dates_among_timestamps_cover_their_day(spark, tmp_path):
    subjects = """
        id,start,end,death
        alive,2020-01-01,2020-01-10,
        dead,2020-01-01,2020-12-31,2020-01-05
        last_seen_dying,2020-01-01,2020-01-05 18:00:00,2020-01-05
        died_next_day,2020-01-01,2020-01-04,2020-01-05
    """
    episodes = """
        id,start,end
        dead,2020-01-05 06:00:00,2020-01-05 14:15:00
        alive,2020-01-02 12:00:00,2020-01-02
    """
    labs = write(
        tmp_path, "l.csv", "id,at,x\nalive,2020-01-03,1\nalive,2020-01-03 12:00,2\nz,5/13/2020,3"
    )
    measurements = [{"path": labs, "id": "id", "time": "at", "columns": ["x"], "max_age": 7}]
    values = settings(
        tmp_path, subjects, episodes, START | {"death": "death"}, measurements=measurements
    )
    cohort = cohort_of(spark, values, ["x"])
    assert subjects_of(cohort, "died") == {
        "alive": (10, False),
        "dead": (5, True),
        "last_seen_dying": (4.75, True),
        "died_next_day": (4, False),
    }
    assert episodes_of(cohort) == [("alive", 1.5, 1.5), ("dead", 4.25, 4.59375)]
    (series,) = cohort.series
    assert {row.x: row.time / 1e9 for row in series.frame.collect()} == {1: 3, 2: 2.5}
    assert removed(cohort.attrition, "measurements[0]") == {"subject not in the cohort": 1}
    assert (series.max_age, cohort.covariates[0].time_varying) == (7, True)


def test_a_start_and_an_end_on_different_clocks(spark, tmp_path):
    subjects = "id,start,end\na,2020-01-01,2020-01-29"
    episodes = "id,start,end\na,20200108,2\na,20200122,1\nz,20200108,2"
    values = settings(tmp_path, subjects, episodes, START, {"on_invalid": "drop"})
    cohort = cohort_of(spark, values | {"windows": {"tau": 1, "unit": "weeks"}})
    assert (subjects_of(cohort), episodes_of(cohort)) == ({"a": (4,)}, [("a", 1, 2)])
    assert removed(cohort.attrition, "episodes") == {"invalid: end before start": 1}


def test_a_numeric_clock_far_from_zero(spark, tmp_path):
    subjects, episodes = "id,start,end\na,1700000000,1700000600", "id,start,end\na,1700000060.5,"
    values = settings(tmp_path, subjects, episodes, START, windows={"tau": 60, "unit": "seconds"})
    cohort = cohort_of(spark, values)
    assert (subjects_of(cohort), episodes_of(cohort)) == ({"a": (600,)}, [("a", 60.5, None)])


def test_serial_dates_need_declaring(spark, tmp_path):
    tables = ("id,start,end\na,43831,43931", "id,start,end\na,5,9")
    with pytest.raises(DataError, match=r"serial dates.*subjects.date_format"):
        cohort_of(spark, settings(tmp_path, *tables, START))
    cohort = cohort_of(spark, settings(tmp_path, *tables, START | {"date_format": "excel"}))
    assert (subjects_of(cohort), episodes_of(cohort)) == ({"a": (100,)}, [("a", 5, 9)])


def test_serial_dates_in_every_table_are_pointed_out(spark, tmp_path):
    tables = ("id,start,end\na,43831,43931", "id,start,end\na,43836,43840.5")
    cohort = cohort_of(spark, settings(tmp_path, *tables, START))
    assert episodes_of(cohort) == [("a", 5, 9.5)]
    assert "serial dates" in notes(cohort)


def test_dates_need_a_dated_time_zero(spark, tmp_path):
    values = settings(tmp_path, "id,end\na,9", "id,start,end\na,2020-01-01,2020-01-02")
    with pytest.raises(DataError, match="'start' holds dates, but time zero is not a date"):
        cohort_of(spark, values)


@pytest.mark.core
def test_index_episode_and_deaths_in_several_files(spark, tmp_path):
    episodes = """
        id,start,end,cause
        a,2020-01-01,2020-01-02,fall
        a,2020-02-01,2020-02-05,heart
        a,2020-02-05,2020-02-10,rehab
        a,2020-03-01,2020-03-02,heart
        b,2020-01-01,2020-01-11,heart
        other,2020-01-01,2020-01-11,fall
        inside,2020-01-01,,heart
    """
    write(tmp_path, "deaths1.csv", "id,when\na,\nb,20200301")
    write(tmp_path, "deaths2.csv", "WHEN;note;ID\n20200121;x;b")
    keys = {
        "start": {"episode": "first", "where": "cause = 'heart'"},
        "end": {"episode": "last", "plus": 30},
        "history_start": "2019-12-01",
        "death": {"path": str(tmp_path / "deaths*.csv"), "id": "id", "time": "when"},
    }
    cohort = cohort_of(spark, settings(tmp_path, "id\na\nb\nother\ninside\nnone", episodes, keys))
    assert subjects_of(cohort, "died", "history_start") == {
        "a": (51, False, -71 * 10**9),
        "b": (10, True, -41 * 10**9),
    }
    assert episodes_of(cohort)[:4] == [("a", -40, -39), ("a", -9, -5), ("a", -5, 0), ("a", 20, 21)]
    assert removed(cohort.attrition, "subjects") == {"no index episode": 3}
    assert removed(cohort.attrition, "deaths") == {"no death recorded": 1}
    assert "depends on the outcome" in notes(cohort)


ACROSS_CLOCK_CHANGES = (
    "id,start,end\na,2021-03-01,2021-11-30",
    # The clocks skip the first three times: in New York, in Berlin and on Lord Howe Island.
    """
    id,start,end
    a,2021-03-14 02:30:00,2021-03-28 02:30:00
    a,2021-10-03 02:15:00,2021-11-07T01:30:00-05:00
    """,
)
HOURS = [["a", 13 * 24 + 2.5, 27 * 24 + 2.5], ["a", 216 * 24 + 2.25, 251 * 24 + 6.5]]


@pytest.fixture
def across_clock_changes(tmp_path):
    where = {"where": "start >= '2021-03-14 02:30:00'"}
    return settings(
        tmp_path, *ACROSS_CLOCK_CHANGES, START, where, windows={"tau": 24, "unit": "hours"}
    )


def test_time_zone_puts_offsets_on_the_local_clock(spark, across_clock_changes):
    cohort = cohort_of(spark, across_clock_changes | {"time_zone": "America/New_York"})
    assert episodes_of(cohort)[1][2] == 251 * 24 + 1.5
    assert not cohort.warnings


@pytest.mark.core
def test_the_session_time_zone_changes_nothing(spark, across_clock_changes):
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    try:
        cohort = cohort_of(spark, across_clock_changes)
        assert list(map(list, episodes_of(cohort))) == HOURS
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)
    assert "Set time_zone" in notes(cohort)


@pytest.mark.platform
@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe"])
def test_the_machine_time_zone_changes_nothing(zone, across_clock_changes, request):
    script = (
        "import json, sys, pairgee_spark;"
        "rows = pairgee_spark.run(json.loads(sys.argv[1])).windows.where('t = 0 OR at_risk = 0');"
        "print(json.dumps([row.t + row.time for row in rows.collect()]))"
    )
    values = across_clock_changes | {"weights": {"method": "none"}}
    values["subjects"]["path"] = write(
        request.getfixturevalue("tmp_path"),
        "two.csv",
        ACROSS_CLOCK_CHANGES[0] + "\nb,2021-03-01,2021-11-30",
    )
    done = subprocess.run(
        [sys.executable, "-c", script, json.dumps(values)],
        env=os.environ | {"TZ": zone},
        cwd=request.config.rootpath,
        capture_output=True,
        text=True,
        check=True,
    )
    assert set(json.loads(done.stdout)) == {HOURS[0][1], HOURS[0][2], HOURS[1][2], 275 * 24}
