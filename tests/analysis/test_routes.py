"""Tasks that open the files themselves give what Spark's own reading and writing give."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pairgee_spark
from pairgee_spark.analysis import routes
from pairgee_spark.analysis import windows as layout
from pairgee_spark.spark import parts
from pairgee_spark.stages import profile
from pairgee_spark.stats.sums import stable_order
from tests.cohorts import simulated


@pytest.mark.core
@pytest.mark.parametrize("kind", [int, str])
def test_no_row_group_splits_a_subject(tmp_path, monkeypatch, kind):
    sizes = np.random.default_rng(0).integers(1, 30, 199)
    subject = [None, *np.repeat(np.arange(199), sizes).astype(kind).tolist()]  # as in raw input
    monkeypatch.setattr(parts, "batch_rows", lambda width: 20)
    parts.write(str(tmp_path), 0, pa.table({"subject_id": subject}).to_batches(7), 1)
    file = pq.ParquetFile(*tmp_path.iterdir())
    groups = [file.read_row_group(k)[0].to_pylist() for k in range(file.num_row_groups)]
    assert [one for group in groups for one in group] == subject
    assert sum(len(set(group)) for group in groups) == 200 > len(groups) > 50


@pytest.mark.core
def test_a_part_refuses_a_missing_value_in_a_required_column(tmp_path):
    rows = pa.table({"subject_id": [1, 2], "t": [0.0, None]})
    with pytest.raises(ValueError, match="null"):
        parts.write(str(tmp_path), 0, rows.to_batches(), 2, required=["t"])


@pytest.mark.parametrize("largest", [50, 2**16, 2**16 + 1, 2**30, 2**62])
def test_the_stable_order_is_numpys(largest):
    random = np.random.default_rng(0)
    keys = random.choice([largest - 1, *random.integers(largest, size=200)], 1_000)
    np.testing.assert_array_equal(stable_order(keys), np.argsort(keys, kind="stable"))


def test_both_routes_give_the_same_run(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "partitions_for", lambda rows: 5)
    monkeypatch.setattr(profile, "_FEW_PARTITIONS", 4)  # so that executors merge the counts
    settings = [
        "weights.trees=8",
        "weights.max_subjects=400",
        "model.strata=[sex]",
        "model.death=competing",
    ]
    with monkeypatch.context() as patch:
        patch.delattr(routes.ThroughSpark, "save_windows")
        direct, _ = simulated(spark, tmp_path, "ehr", 3_200, settings, continuous=True)
    monkeypatch.delattr(routes.Direct, "save_windows")
    other = pairgee_spark.run(tmp_path / "config.yml", spark, [*settings, "output.direct=false"])
    assert not other.to_dict()["reused"]  # the routes store their stages differently

    assert direct.windows.dtypes == other.windows.dtypes
    ours, theirs = (
        run.windows.toPandas().sort_values(["subject_id", "t"], ignore_index=True)
        for run in (direct, other)
    )
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    pd.testing.assert_frame_equal(direct.cov_params(), other.cov_params(), rtol=1e-8)
    pd.testing.assert_series_equal(direct.params, other.params, rtol=1e-9)
    for key in ("windows", "attrition", "events", "captured_events", "just_left", "early_rows"):
        assert direct.to_dict()["layout"][key] == other.to_dict()["layout"][key]

    stays, patients = (pd.read_parquet(tmp_path / name) for name in ("stays", "patients"))
    steps = [row for row in direct.to_dict()["layout"]["attrition"] if row["table"] == "episodes"]
    known = next(row for row in steps if row["step"] == "subject not in the cohort")
    assert known["remaining"] == stays["id"].isin(patients["id"]).sum()
