"""The scripts in jobs/ under spark-submit. test_cluster.py runs run_analysis.py."""

import sys
from pathlib import Path

import pandas as pd
import pyspark
import pytest

from tests.platform.support import PROJECT, environment, finish

pytestmark = pytest.mark.platform


def test_the_study_runs_under_spark_submit(tmp_path):
    home = Path(pyspark.__file__).parent
    env = environment(SPARK_HOME=home, SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    submit = [home / "bin/spark-submit", "--master", "local[2]"]
    for setting in ("spark.ui.enabled=false", "spark.sql.shuffle.partitions=2"):
        submit += ["--conf", setting]
    study = ["paper", "--replicates", "2", "--subjects", "200", "--trees", "16", "--out", "study"]
    study += ["--settings", "rates"]
    out, _ = finish([*submit, PROJECT / "jobs/run_study.py", *study], tmp_path, env)
    summary = pd.read_csv(tmp_path / "study/summary.csv")
    assert len(summary) and summary["bias"].notna().all()
    assert all(term in out for term in summary["term"])
    assert (tmp_path / "study/estimates.png").read_bytes().startswith(b"\x89PNG")
