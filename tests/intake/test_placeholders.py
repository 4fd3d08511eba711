"""Placeholders, flags, durations and codes, followed from a file to the cohort."""

import pytest

from pairgee_spark.errors import DataError
from tests.intake.support import cohort_of, episodes_of, notes, settings, subjects_of

STAY = "id,start,end\n0,1,2"
DATED = {"start": "entry"}


def table(header, *rows):
    """Twelve subjects, who take their cells from `rows` in turn."""
    return "\n".join([f"id,{header}", *(f"{i},{rows[i % len(rows)]}" for i in range(12))])


@pytest.mark.parametrize(
    ("subjects", "keys", "words"),
    [
        (table("end,dod", "90,-1", "80,40"), {}, r"'dod' holds -1.*missing_times: \[-1\]"),
        (table("end,dod", "90,1", "80,2"), {}, "'dod' holds a flag.*subjects.died"),
        (table("end,dod", "99999,", "80,40"), {}, "'end' holds 99999.*cutoff"),
        (
            table("entry,end,dod", "1753-01-01,90,", "2020-01-01,90,"),
            DATED,
            "'entry' holds 1753-01-01",
        ),
        (
            table("entry,end,dod", "2021-01-01,90,1612137600", "2021-01-01,90,"),
            DATED,
            "'dod'.*serial dates.*: unix_seconds gives 2021",
        ),
    ],
)
def test_refused(spark, tmp_path, subjects, keys, words):
    with pytest.raises(DataError, match=words):
        cohort_of(spark, settings(tmp_path, subjects, STAY, keys | {"death": "dod"}))


@pytest.mark.core
def test_placeholders_for_not_yet_and_declared_ones(spark, tmp_path):
    subjects = """
        id,entry,end,dod,since
        a,2020-01-01,2020-01-11,9999-12-31 23:59:59,1899-12-30 08:00:00
        b,2020-01-01,2020-01-11,2020-01-06,2019-12-31
        c,2020-01-01,2020-01-11,0000-00-00,-1
    """
    episodes = "id,start,end\na,2020-01-02,2099-12-31\nb,2020-01-02,2020-01-03"
    keys = DATED | {"death": "dod", "history_start": "since"}
    keys |= {"missing_times": ["1899-12-30", "0000-00-00", -1]}
    cohort = cohort_of(spark, settings(tmp_path, subjects, episodes, keys))
    assert subjects_of(cohort, "died", "history_start") == {
        "a": (10, False, None),
        "b": (5, True, -(10**9)),
        "c": (10, False, None),
    }
    assert episodes_of(cohort) == [("a", 1, None), ("b", 1, 2)]
    assert "'dod' holds a placeholder" in notes(cohort)
    assert "read as still going on" in notes(cohort)


@pytest.mark.core
def test_intervals_and_packed_floats(spark, tmp_path):
    subjects = spark.sql(
        "SELECT 'a' AS id, DATE'2020-01-01' AS entry, INTERVAL '1' YEAR AS `end`, "
        "INTERVAL '14' DAY AS dod, INTERVAL '-0 21:00:00' DAY TO SECOND AS since"
    )
    episodes = spark.sql("SELECT 'a' AS id, 202001041200D AS start, 202001080000L AS `end`")
    keys = DATED | {"death": "dod", "history_start": "since"}
    values = settings(tmp_path, subjects, episodes, keys, {"date_format": "%Y%m%d%H%M"})
    cohort = cohort_of(spark, values | {"windows": {"tau": 1, "unit": "weeks"}})
    assert subjects_of(cohort, "died", "history_start") == {"a": (2, True, -125_000_000)}
    assert episodes_of(cohort) == [("a", 0.5, 1)]


def test_codes_that_look_like_numbers(spark, tmp_path):
    subjects = """
        id,end,dx,arm,seen
        a,9,345.10,1.0,13/01/2020
        b,9,345.1,1.0,14/01/2020
        c,9,345.11,1.0,14/02/2020
        d,9,345.9,1.0,15/01/2020
        e,9,345.10,0.0,16/01/2020
    """
    where = "(length(dx) = 6 OR dx = '345.1') AND dx < 346 AND arm = '1' AND seen LIKE '%/01/%'"
    values = settings(tmp_path, subjects, STAY, {"where": where}, model={"formula": "C(dx)"})
    cohort = cohort_of(spark, values, ["dx"])
    assert set(subjects_of(cohort)) == {"a", "b"}
    assert "are one value in the model" in notes(cohort)


def test_an_empty_covariate_is_named(spark, tmp_path):
    values = settings(tmp_path, "id,end,age,bmi\na,9,50,NA\nb,9,,", STAY)
    with pytest.raises(DataError, match=r"^subjects: the covariate 'bmi' is empty in every row"):
        cohort_of(spark, values, ["age", "bmi"])


def test_dropping_is_not_offered_for_most_of_a_table(spark, tmp_path):
    values = settings(tmp_path, "id,end\n0,9", table("start,end", "5,3", "1,2"))
    with pytest.raises(DataError, match="too many to leave out") as caught:
        cohort_of(spark, values)
    assert "on_invalid" not in str(caught.value)
