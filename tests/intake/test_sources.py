"""The same cohort from Parquet, DataFrames, catalog tables and workbooks."""

from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pairgee_spark.config import load_config
from pairgee_spark.errors import DataError
from pairgee_spark.intake import needs_delta, open_inputs
from tests.intake.support import cohort_of, episodes_of, removed, settings, subjects_of

BIG = 2**53 + 1
SUBJECTS = pd.DataFrame(
    {
        "id": [BIG, BIG - 1],
        "start": [date(2021, 3, 1)] * 2,
        "end": [date(2021, 3, 31), date(2021, 3, 21)],
        "dose": np.array([0.1, np.nan], "float32"),
        "arm": pd.Categorical(["x", None]),
        "smoker": [True, False],
    }
)
EPISODES = pd.DataFrame(
    {
        "id": pd.array([BIG, BIG - 1], "Int64"),
        "start": pd.to_datetime(["2021-03-14 03:00", "2021-03-02 12:00"]),
        "end": pd.to_datetime(["2021-03-15 07:00+01:00", None], utc=True),
    }
)
NAMES = ["dose", "arm", "smoker"]


def assert_expected(cohort):
    assert subjects_of(cohort, *NAMES) == {BIG: (31, 0.1, "x", 1), BIG - 1: (21, None, None, 0)}
    assert episodes_of(cohort) == [(BIG - 1, 1.5, None), (BIG, 13.125, 14.25)]


@pytest.mark.core
def test_pandas(spark, tmp_path):
    subjects = SUBJECTS.assign(end=pd.to_datetime(SUBJECTS["end"])).set_index("id")
    values = settings(tmp_path, subjects, EPISODES, {"start": "start"})
    assert_expected(cohort_of(spark, values, NAMES))
    assert open_inputs(spark, load_config(values)).fingerprint is None


@pytest.mark.parametrize("unit", [pytest.param("us", marks=pytest.mark.core), None])
def test_parquet_in_microseconds_and_nanoseconds(spark, tmp_path, unit):
    folder = tmp_path / "extract [1] (copy)"
    folder.mkdir()
    SUBJECTS.to_parquet(folder / "s.parquet")
    EPISODES.to_parquet(folder / "e.parquet", coerce_timestamps=unit, version="2.6")
    values = settings(tmp_path, folder / "s.parquet", folder / "e.parquet", {"start": "start"})
    assert_expected(cohort_of(spark, values, NAMES))
    assert not needs_delta(load_config(values))


def test_a_partitioned_folder_and_a_view(spark, tmp_path):
    stays = {"id": [1.0, 1.0, 2.5], "start": [20200105, 20200107, 20200105], "end": np.nan}
    pd.DataFrame(stays | {"kind": ["in", "out", "in"]}).to_parquet(
        tmp_path / "e", partition_cols=["kind"]
    )
    spark.sql("SELECT 1 AS id, DATE '2020-01-01' AS start, 9 AS `end`").createOrReplaceTempView(
        "people"
    )
    keys = {"where": "kind = 'in'", "on_invalid": "drop"}
    values = settings(
        tmp_path,
        tmp_path,
        tmp_path / "e",
        {"path": None, "table": "people", "start": "start"},
        keys,
    )
    cohort = cohort_of(spark, values)
    assert episodes_of(cohort) == [(1, 4, None)]
    assert removed(cohort.attrition, "episodes") == {
        "excluded by where": 1,
        "invalid: rounded or fractional id in 'id'": 1,
    }


def test_a_workbook(spark, tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "People"
    for row in (
        ["Cohort"],
        [],
        ["ID", "Start", "End", "Age"],
        ["007", date(2020, 1, 1), date(2020, 1, 9), 61.5],
    ):
        book.active.append(row)
    stays = book.create_sheet("Stays")
    stays.append(["id", "start", "end"])
    stays.append(["007", datetime(2020, 1, 2, 6), None])
    path = tmp_path / "book.xlsx"
    book.save(path)
    values = settings(
        tmp_path, path, path, {"start": "start", "sheet": "People"}, {"sheet": "Stays"}
    )
    cohort = cohort_of(spark, values, ["age"])
    assert subjects_of(cohort, "age") == {"007": (9, 61.5)}
    assert episodes_of(cohort) == [("007", 1.25, None)]
    with pytest.raises(DataError, match=r"subjects.sheet: .*People, Stays"):
        cohort_of(spark, settings(tmp_path, path, path))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("s.parquet", b"PAR1 and no more", "damaged"),
        ("s.csv.gz", b"id,end\n", "not compressed as named"),
        ("s.xlsx", b"id,end\n", "no .xlsx file"),
        ("s.orc", b"ORC and no more", "not ORC"),
        ("s.sas7bdat", b"x", "no SAS file"),
        ("s.dta", b"x" * 500, "no Stata file"),
        ("s.rds", b"x", "damaged"),
        ("s.zip", b"x", "damaged"),
        ("s.jsonl", b'{"id": 1}\n{"id": ', "not one whole JSON object"),
        ("s.ods", b"x", ".ods files cannot be read"),
        ("_s.csv", b"id,end\n1,2\n", "Spark skips files"),
        ("s.csv", b"", "empty"),
        ("s.csv", None, "there is no file"),
    ],
)
def test_unreadable_files_are_explained(spark, tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=f"subjects.*{message}"):
        cohort_of(spark, settings(tmp_path, tmp_path / name, "id,start,end\n1,1,2"))


@pytest.mark.parametrize("extra", [{}, {"age": 50.0}], ids=["one schema", "two"])
def test_parquet_files_with_dates_as_numbers(spark, tmp_path, extra):
    copies = 1 if extra else 2_000  # enough for the first file to give the whole sample
    (tmp_path / "people").mkdir()
    for name, more in (("a", {}), ("b", extra)):
        rows = pd.DataFrame({"id": [name] * copies, "start": 20200228, "end": 20200301, **more})
        rows.to_parquet(tmp_path / f"people/{name}.parquet")
    values = settings(tmp_path, tmp_path / "people", "id,start,end\na,1,2", {"start": "start"})
    found = subjects_of(cohort_of(spark, values, list(extra)), *extra)
    assert found == {"a": (2, *(None for _ in extra)), "b": (2, *extra.values())}
