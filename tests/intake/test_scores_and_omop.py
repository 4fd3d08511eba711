"""Episodes that are derived: from repeated scores, and from the OMOP common data model."""

import pytest

from pairgee_spark.config import load_config
from pairgee_spark.errors import ConfigError, DataError
from tests.intake.support import cohort_of, episodes_of, removed, settings, subjects_of, write

SCORES = """
    id,week,mood
    a,-2,9
    a,0,0.1
    a,1,0.3
    a,2,NA
    a,3,0.5
    a,4,0.1
    a,4,0.3
    a,9,5
    b,0,5
    b,2,1
    late,1,5
    stranger,0,1
"""


def scored(spark, folder, end, **rule):
    scores = {
        "path": write(folder, "scores.csv", SCORES),
        "id": "id",
        "time": "week",
        "value": "mood",
    }
    return cohort_of(
        spark, settings(folder, "id\na\nb\nlate", None, {"end": end}, scores=scores | rule)
    )


def test_scores_relative_to_baseline(spark, tmp_path):
    cohort = scored(spark, tmp_path, None, threshold=0.2, relative_to_baseline=True)
    assert subjects_of(cohort) == {"a": (9,), "b": (2,)}
    assert episodes_of(cohort) == [("a", -2, 0), ("a", 1, 4), ("a", 9, None)]
    assert removed(cohort.attrition, "subjects") == {"no score at or before time zero": 1}
    assert removed(cohort.attrition, "scores") == {"no value": 1, "subject not in the cohort": 1}


def test_follow_up_ends_at_a_gap_in_the_scores(spark, tmp_path):
    cohort = scored(spark, tmp_path, 20, threshold=1, reached="at_most", max_gap=2)
    assert subjects_of(cohort) == {"a": (6,), "b": (4,)}
    assert episodes_of(cohort) == [("a", 0, 9), ("b", 2, None)]


@pytest.mark.parametrize(
    ("reached", "episodes"),
    [("above", [("a", -2, 0)]), ("below", [("a", 0, 9), ("b", 2, None)])],
)
def test_a_score_at_the_threshold_is_neither_above_nor_below(spark, tmp_path, reached, episodes):
    assert episodes_of(scored(spark, tmp_path, 20, threshold=5, reached=reached)) == episodes


@pytest.fixture
def omop(tmp_path):
    write(
        tmp_path,
        "PERSON.csv",
        "PERSON_ID,GENDER_CONCEPT_ID,YEAR_OF_BIRTH\n1,8507,1950\n2,8532,1960\n3,8532,1970",
    )
    write(
        tmp_path,
        "observation_period.csv",
        """
        person_id,observation_period_start_date,observation_period_end_date
        1,2019-01-01,2019-01-11
        1,2020-01-01,2020-01-31
        1,2020-02-01,2020-03-01
        2,2020-01-01,2020-01-21
        """,
    )
    write(
        tmp_path,
        "visit_occurrence.csv",
        """
        person_id,visit_concept_id,visit_start_date,visit_start_datetime,visit_end_date,visit_end_datetime
        1,9201,2020-01-15,2020-01-15 12:00:00,2020-01-17,
        1,9202,2020-01-20,,2020-01-20,
        2,9202,2020-01-20,,2020-01-20,
        """,
    )
    write(tmp_path, "death.csv", "person_id,death_date,death_datetime\n2,2020-01-06,")
    return {
        "omop": {"path": str(tmp_path)},
        "windows": {"tau": 5},
        "model": {"formula": "1", "death": "event"},
        "output": {"path": str(tmp_path / "out")},
    }


def test_omop_follows_the_first_observation_period(spark, omop):
    cohort = cohort_of(spark, omop, ["age", "gender_concept_id"])
    assert subjects_of(cohort, "died", "age", "gender_concept_id") == {
        "1": (10, False, 69, "8507"),
        "2": (5, True, 60, "8532"),
    }
    assert removed(cohort.attrition, "subjects") == {"no observation period": 1}
    assert removed(cohort.attrition, "episodes") == {"another visit concept": 2}
    assert cohort.details["visit_concepts"] == [
        {"concept_id": 9202, "visits": 2, "used": False},
        {"concept_id": 9201, "visits": 1, "used": True},
    ]


@pytest.mark.slow
def test_omop_follows_the_period_that_holds_the_cohort_entry(spark, omop, tmp_path):
    cohort = """
        cohort_definition_id,subject_id,cohort_start_date,cohort_end_date
        7,1,2020-01-11,2020-12-31
        7,1,2020-02-11,2020-12-31
        8,1,2019-01-02,2019-01-05
        7,2,2021-01-01,2021-02-01
    """
    table = {"path": write(tmp_path, "c.csv", cohort), "where": "cohort_definition_id = 7"}
    omop["omop"] |= {"cohort": table, "datetimes": True}
    found = cohort_of(spark, omop, ["cohort_definition_id"])
    assert subjects_of(found, "history_start", "cohort_definition_id") == {"1": (51, -(10**10), 7)}
    assert episodes_of(found) == [("1", 4.5, 6)]
    assert removed(found.attrition, "subjects") == {
        "not in the cohort table": 1,
        "time zero outside every observation period": 1,
    }


@pytest.mark.slow
def test_omop_from_an_index_visit(spark, omop):
    omop["omop"] |= {"index": {"episode": "first"}, "deaths": False}
    cohort = cohort_of(spark, omop | {"model": {"formula": "1"}})
    assert subjects_of(cohort, "history_start") == {"1": (44, -16 * 10**9)}


def test_omop_does_not_pool_cohort_definitions(spark, omop, tmp_path):
    cohort = """
        cohort_definition_id,subject_id,cohort_start_date,cohort_end_date
        7,1,2020-01-11,2020-12-31
        8,2,2020-01-02,2020-01-05
    """
    omop["omop"]["cohort"] = {"path": write(tmp_path, "c.csv", cohort)}
    with pytest.raises(DataError, match="several cohort definitions, such as 7 and 8"):
        cohort_of(spark, omop)


@pytest.mark.slow
def test_omop_deaths_just_after_the_period_are_counted_or_reached(spark, omop, tmp_path):
    write(tmp_path, "death.csv", "person_id,death_date\n1,2020-06-01\n2,2020-01-24")
    cohort = cohort_of(spark, omop)
    assert subjects_of(cohort, "died") == {"1": (10, False), "2": (20, False)}
    [warning] = [w for w in cohort.warnings if w.code == "deaths_after_follow_up"]
    assert "1 deaths lie within 60 days" in warning.message
    omop["omop"]["deaths_within"] = 3
    cohort = cohort_of(spark, omop)
    assert subjects_of(cohort, "died") == {"1": (10, False), "2": (23, True)}
    assert not cohort.warnings


@pytest.mark.slow
def test_omop_from_a_catalog_schema(spark, omop, tmp_path):
    spark.sql(f"CREATE DATABASE cdm LOCATION '{tmp_path / 'cdm'}'")
    try:
        for file in tmp_path.glob("*.csv"):
            rows = spark.read.csv(str(file), header=True, inferSchema=True)
            rows.write.format("parquet").saveAsTable(f"cdm.{file.stem}")
        cohort = cohort_of(spark, omop | {"omop": {"schema": "cdm"}}, ["age"])
        assert subjects_of(cohort, "died", "age") == {1: (10, False, 69), 2: (5, True, 60)}
    finally:
        spark.sql("DROP DATABASE cdm CASCADE")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"omop": {}}, "exactly one of 'path' and 'schema'"),
        ({"omop": None}, "subjects: this key is required"),
        ({"subjects": {"path": "s", "id": "id"}}, "omop: it replaces subjects"),
        ({"time_zone": "Mars/Olympus"}, "time_zone: 'Mars/Olympus' is unknown"),
        ({"omop": {"path": "x", "encoding": "klingon"}}, "omop.encoding"),
        ({"omop": {"path": "x", "delimiter": "||"}}, "omop.delimiter"),
    ],
)
def test_contradictory_input_keys(omop, change, message):
    with pytest.raises(ConfigError, match=message):
        load_config(omop | change)
