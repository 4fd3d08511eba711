"""Cases that need a JVM with Hadoop's S3 client. test_s3.py runs them in a process of their own."""

import json
import os
from pathlib import Path

import pytest
import yaml
from pyarrow import fs

import pairgee_spark
from pairgee_spark.errors import DataError
from pairgee_spark.intake.readers.preview import first_rows
from pairgee_spark.locations import files
from tests.platform.support import analysis, assert_same_fit, trial

ROOT = "s3a://trial"


def client(key):
    return fs.S3FileSystem(
        endpoint_override=os.environ["AWS_ENDPOINT_URL"],
        region="us-east-1",
        access_key=key,
        secret_key=key,
        allow_bucket_creation=True,
    )


@pytest.fixture(scope="module")
def config():
    """Subjects in Parquet folders by arm, episodes in two CSV files, and the analysis."""
    client("analyst").create_dir("trial")
    tables = trial()
    for arm, rows in tables["subjects"].groupby("trt"):
        content = rows.drop(columns="trt").to_parquet(index=False)
        files.write_bytes(f"{ROOT}/subjects/trt={arm}/part-0.parquet", content)
        files.write_bytes(f"{ROOT}/subjects/trt={arm}_$folder$", b"")
    for half in (0, 1):
        content = tables["episodes"][half::2].to_csv(index=False).encode()
        files.write_bytes(f"{ROOT}/episodes/{half}.csv", content)
    values = analysis({"path": "subjects"}, {"path": "episodes"})
    files.write_bytes(f"{ROOT}/analysis.yml", yaml.safe_dump(values).encode())
    return f"{ROOT}/analysis.yml"


def test_two_runs_then_loading_and_pruning(config):
    expected = json.loads(Path(os.environ["EXPECTED"]).read_text())
    first, second = (pairgee_spark.run(config).to_dict() for _ in range(2))
    assert_same_fit(first, expected)
    assert_same_fit(second, expected)
    assert not first["reused"]
    assert {"windows", "weights"} <= set(second["reused"])

    results = f"{ROOT}/results"
    assert pairgee_spark.prune_runs(results, keep=1) == [first["run_id"]]
    assert [run["run_id"] for run in pairgee_spark.list_runs(results)] == [second["run_id"]]
    assert not any(first["run_id"] in file.path for file in files.list_files(results))
    assert pairgee_spark.load(results).windows.count() == expected["counts"]["windows"]


def test_a_key_that_may_not_read_is_told_so(config, monkeypatch):
    visitor = client("visitor")
    monkeypatch.setattr(files, "file_system", lambda _: (visitor, "trial"))
    with pytest.raises(DataError, match="access is denied"):
        first_rows(f"{ROOT}/subjects", "subjects")
