"""Cases that need a JVM with Delta Lake. test_delta.py runs them in a process of their own."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pairgee_spark
from pairgee_spark.analysis import cohort
from pairgee_spark.config.output import Output
from pairgee_spark.errors import DataError, SetupError
from pairgee_spark.spark.session import get_session
from pairgee_spark.storage import runs
from pairgee_spark.storage.delta import path_in_sql, read_pinned
from pairgee_spark.storage.delta_output import DeltaOutput
from pairgee_spark.storage.run_files import read_location
from pairgee_spark.storage.workspace import Workspace
from tests.platform.support import analysis, assert_same_fit, trial
from tests.storage.publishing import TERM, publish


@pytest.fixture(scope="module")
def spark():
    return get_session(delta=True)


def test_round_trip_by_path_with_a_commit_in_mid_run(spark, tmp_path, monkeypatch):
    expected = json.loads(Path(os.environ["EXPECTED"]).read_text())
    sources = {name: {"path": str(tmp_path / f"{name} [1]")} for name in trial()}
    for name, table in trial().items():
        table.to_parquet(tmp_path / name)
        spark.read.parquet(str(tmp_path / name)).write.format("delta").save(sources[name]["path"])
    episodes, build_cohort = sources["episodes"]["path"], cohort.build_cohort

    def commit_first(*arguments):
        spark.sql(f"DELETE FROM {path_in_sql(episodes)} WHERE ivstart > 50")
        return build_cohort(*arguments)

    monkeypatch.setattr(cohort, "build_cohort", commit_first)
    config = analysis(**sources, path=os.environ["OUTPUT"], format="delta")
    result = pairgee_spark.run(config, spark)
    assert_same_fit(result.to_dict(), expected)
    assert '"version": 0' in json.dumps(result.to_dict()["inputs"]["tables"]["episodes"])
    assert pairgee_spark.load(os.environ["OUTPUT"]).windows.count() == expected["counts"]["windows"]

    now, identity, _ = read_pinned(spark, path=episodes)
    then = read_pinned(spark, path=episodes, version=0).frame
    assert identity["version"] == 1
    assert now.count() < then.count() == len(trial()["episodes"])
    with pytest.raises(DataError, match=r"Cannot read version 7 .* whose latest is 1"):
        read_pinned(spark, path=episodes, version=7)
    with pytest.raises(DataError, match="as a Delta table"):
        read_pinned(spark, path=str(tmp_path))


def test_two_runs_at_once_then_a_failed_one_then_pruning(spark, tmp_path, monkeypatch):
    output = Output(path=str(tmp_path / "it's [1]"), schema="nightly")

    def store(rows):
        frame = spark.range(0, rows, 1, 1).toDF("body_mass")
        with Workspace(spark, output) as workspace:
            stage = workspace.stage(
                "weights", rows, lambda s: {"n": len(s.save("t", frame).columns)}
            )
            return publish(workspace, (stage, "t"))

    def run_ids(table):
        return {row.run_id for row in spark.table(f"nightly.{table}").collect()}

    with ThreadPoolExecutor(2) as pool:
        documents = list(pool.map(store, (2, 3)))
    assert [read_location(spark, d["outputs"]["windows"]).count() for d in documents] == [2, 3]
    assert run_ids("runs") == {document["run_id"] for document in documents}
    coefficient = spark.table("nightly.coefficients").first()
    assert (coefficient.term, coefficient.estimate, coefficient.std_error) == (
        TERM,
        0.1 + 0.2,
        None,
    )

    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(DeltaOutput, "append_run", refuse)
    with pytest.raises(SetupError, match="Earlier runs are unharmed"):
        store(2)
    assert len(runs.list_runs(output.path)) == 2

    assert len(runs.prune_runs(output.path, older_than_days=0, spark=spark)) == 1
    latest = runs.read_run(output.path)
    assert (
        run_ids("runs") == run_ids("coefficients") == run_ids("diagnostics") == {latest["run_id"]}
    )
    tables = {f"nightly.{row.tableName}" for row in spark.sql("SHOW TABLES IN nightly").collect()}
    assert [name for name in tables if "windows" in name] == [latest["outputs"]["windows_table"]]
