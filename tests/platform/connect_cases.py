"""A session like Databricks serverless: Spark Connect, catalog tables, and no caching.

test_connect.py runs these in a process of their own.
"""

import json
import os
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from pyspark.sql import SparkSession
from pyspark.sql.connect.dataframe import DataFrame

import pairgee_spark
from pairgee_spark import databricks
from pairgee_spark.analysis import cohort
from pairgee_spark.config import load_config
from pairgee_spark.config.output import Output
from pairgee_spark.errors import SetupError
from pairgee_spark.intake.readers import opening
from pairgee_spark.spark.launch import delta_settings, local_settings
from pairgee_spark.spark.session import job_label
from pairgee_spark.storage import work_area
from pairgee_spark.storage.workspace import Workspace
from tests.intake.readers.support import delivered
from tests.platform.support import analysis, assert_same_fit, trial


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    settings = local_settings() | delta_settings()
    del settings["spark.master"]
    settings["spark.connect.grpc.binding.address"] = "127.0.0.1"
    settings["spark.sql.warehouse.dir"] = str(tmp_path_factory.mktemp("catalog"))
    return SparkSession.builder.remote("local[2]").config(map=settings).getOrCreate()


@pytest.fixture(autouse=True)
def no_caching(monkeypatch):
    def refuse(*_, **__):
        pytest.fail("serverless has no cache")

    for method in ("cache", "persist", "unpersist", "checkpoint", "localCheckpoint"):
        monkeypatch.setattr(DataFrame, method, refuse)


def test_the_wheel_task_from_catalog_to_catalog(spark, tmp_path, monkeypatch, capsys):
    expected = json.loads(Path(os.environ["EXPECTED"]).read_text())
    for name, table in trial().items():
        spark.createDataFrame(table).write.format("delta").saveAsTable(name)
    sources = {name: {"table": f"spark_catalog.default.{name}"} for name in trial()}
    config = tmp_path / "analysis.yml"
    config.write_text(json.dumps(analysis(**sources, schema="spark_catalog.nightly")))
    build_cohort = cohort.build_cohort

    def commit_first(*arguments):
        spark.sql("DELETE FROM episodes WHERE ivstart > 50")
        return build_cohort(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(cohort, "build_cohort", commit_first)
        assert databricks.main([str(config)]) is None
    assert "Intercept" in capsys.readouterr().out
    result = pairgee_spark.load(tmp_path / "results")
    assert_same_fit(result.to_dict(), expected)
    row = spark.table("nightly.runs").first()
    assert json.loads(row.result) == result.to_dict()
    assert spark.table(row.window_table).count() == result.windows.count() == row.windows
    stored = spark.table("nightly.coefficients").where("fit = 'weighted'").orderBy("position")
    assert [term.estimate for term in stored.collect()] == list(result.params)

    # The auditor's question: the same number from the same version, after the table has changed.
    audit = ["episodes.version=0", "output.schema=null"]
    assert_same_fit(pairgee_spark.run(config, spark, audit).to_dict(), expected)


def test_a_table_that_is_not_ours_is_left_alone(spark, tmp_path):
    spark.range(1).write.format("delta").saveAsTable("runs")
    with pytest.raises(SetupError, match=r"default\.runs exists and has other columns"):
        Workspace(spark, Output(path=str(tmp_path), schema="default")).__enter__()


def test_a_zip_is_unpacked_where_a_cluster_can_read_it(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "is_one_machine", lambda _: False)
    rows = pd.DataFrame({"id": [1], "end": pd.to_timedelta([36], "h")})
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.parquet", rows.to_parquet())
    source = {"path": str(tmp_path / "t.zip")}
    config = load_config(analysis(source, source, path=str(tmp_path / "results")))
    table = opening.open_table(spark, "subjects", config.subjects, config)
    work_area.sweep(config.output.path, lambda *_: True)  # as another run does when it ends
    assert len(list(tmp_path.glob("results/work/unpacked-*/t.parquet"))) == 1
    assert delivered(table, "end") == {"end": [36]}


def test_labels_are_tags(spark):
    with job_label(spark, "a, b"):
        with job_label(spark, "a, b"):
            pass
        assert spark.getTags() == {"a  b"}
    assert spark.getTags() == set()
