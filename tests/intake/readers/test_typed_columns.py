"""Durations, UUIDs, orders of categories and unused columns, in Parquet, ORC and pandas."""

import uuid
from datetime import datetime, timedelta

import pandas as pd
import pyarrow as pa
import pyarrow.orc as orc
import pyarrow.parquet as pq
import pytest

from pairgee_spark.errors import DataError
from pairgee_spark.intake.readers.preview import first_rows
from tests.intake.readers.support import CASES, declared, delivered, opened

pytestmark = pytest.mark.core

UNITS = ["s", "ms", "us", "ns"]
LENGTHS = [timedelta(days=400, hours=12), timedelta(minutes=-90), None]
HOURS = [9612, -1.5, None]
UNUSED = CASES / "misreads/parquet-unused-types"


def test_parquet_durations_in_every_unit(spark, tmp_path):
    columns = {unit: pa.array(LENGTHS, pa.duration(unit)) for unit in UNITS}
    pq.write_table(pa.table({"id": [1, 2, 3], **columns}), tmp_path / "t.parquet")
    assert delivered(opened(spark, tmp_path / "t.parquet"), *UNITS) == dict.fromkeys(UNITS, HOURS)


def test_pandas_durations_in_every_unit(spark):
    columns = {unit: pa.array(LENGTHS, pa.duration(unit)).to_pandas() for unit in UNITS}
    columns["objects"] = pd.Series(LENGTHS, dtype=object)
    if pd.__version__ >= "2":
        columns["arrow"] = pd.Series(LENGTHS, dtype=pd.ArrowDtype(pa.duration("ms")))
    odd = {"lists": [[1], {}, None], "bytes": [b"\xff", b"", None], "complex": [1j, 2, 3]}
    table = opened(spark, pd.DataFrame({"id": [1, 2, 3], **columns, **odd}))
    assert delivered(table, *columns) == dict.fromkeys(columns, HOURS)


@pytest.mark.parametrize("kind", ["parquet", "orc"])
def test_what_spark_wrote_is_read_as_it_meant_it(spark, tmp_path, kind):
    values = "1 AS id, INTERVAL '36' HOUR AS stay, TIMESTAMP_NTZ '2021-03-14 02:30:00' AS seen"
    spark.sql(f"SELECT {values}, '07' AS site").write.partitionBy("site").save(
        str(tmp_path / "t"), format=kind
    )
    assert delivered(opened(spark, tmp_path / "t"), "stay", "seen", "site") == {
        "stay": [36],
        "seen": ["2021-03-14 02:30:00"],
        "site": [7],
    }


def test_orc_timestamps_keep_their_time_of_day(spark, tmp_path):
    orc.write_table(pa.table({"id": [1], "seen": [datetime(2021, 3, 14, 2, 30)]}), tmp_path / "t")
    table = opened(spark, tmp_path / "t")
    assert table.types[table.column("seen")] == "timestamp_ntz"
    assert delivered(table, "seen") == {"seen": ["2021-03-14 02:30:00"]}


@pytest.mark.parametrize("name", ["time.parquet", "interval.parquet", "uuid.parquet", "null"])
def test_an_unused_column_leaves_the_file_to_spark(spark, name):
    table = opened(spark, UNUSED / f"episodes_{name}", uses=["start", "stop"])
    expected = pd.read_csv(CASES / "misreads/categorical-order/episodes.csv")
    assert table.rereadable
    assert sorted(delivered(table, "stop")["stop"]) == sorted(expected["stop"])


def test_an_unreadable_column_is_refused_when_used(spark):
    for keys in ({"end": "clock"}, {"where": "clock IS NOT NULL"}):
        with pytest.raises(DataError, match=r"the column 'clock' holds time64"):
            opened(spark, UNUSED / "episodes_time.parquet", **keys)


def test_uuids_are_text(spark):
    path = UNUSED / "episodes_uuid.parquet"
    stored = pq.read_table(path)["encounter"].to_pylist()
    expected = [str(uuid.UUID(bytes=v) if isinstance(v, bytes) else v) for v in stored]
    assert delivered(opened(spark, path, id="encounter"), "encounter") == {"encounter": expected}


def test_files_that_differ_in_their_types(spark, tmp_path):
    first = {"id": pa.array([1], pa.int32()), "note": pa.nulls(1), "code": [1]}
    second = {"id": [2**53 + 1], "note": ["x"], "code": ["a"], "later": [0.5]}
    for name, columns in (("a", first), ("b", second)):
        pq.write_table(pa.table(columns), tmp_path / f"{name}.parquet")
    assert delivered(opened(spark, tmp_path), "id", "note", "later") == {
        "id": [1, 2**53 + 1],
        "note": [None, "x"],
        "later": [None, 0.5],
    }
    with pytest.raises(DataError, match="'code' holds int64 or string, depending on the file"):
        opened(spark, tmp_path, id="code")


@pytest.mark.parametrize("ordered", [True, False])
def test_the_order_of_categories(spark, tmp_path, ordered):
    levels = ("none", "low", "high")
    data = pd.DataFrame({"id": [1, 2], "dose": pd.Categorical(["high", "none"], levels, ordered)})
    data.to_parquet(tmp_path / "a.parquet")
    for place in (data, tmp_path):
        dose = declared(opened(spark, place), "dose")
        assert (dose.order, dose.ordered) == (levels, ordered)
    assert first_rows(str(tmp_path), "subjects").attrs["declared"]["dose"].order == levels

    data.assign(dose=data["dose"].cat.reorder_categories(levels[::-1])).to_parquet(
        tmp_path / "b.parquet"
    )
    table = opened(spark, tmp_path)
    assert not table.declared
    assert "order the categories of 'dose' differently" in table.assumptions[0]
