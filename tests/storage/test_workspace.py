import json
import time
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

from pairgee_spark.config import load_config
from pairgee_spark.config.output import Output
from pairgee_spark.datasets import RHDNASE_CONFIG
from pairgee_spark.errors import ConfigError, DataError, SetupError
from pairgee_spark.locations import files
from pairgee_spark.storage import runs, work_area
from pairgee_spark.storage import workspace as module
from pairgee_spark.storage.run_files import read_location
from pairgee_spark.storage.workspace import Workspace
from tests.storage.publishing import publish

pytestmark = pytest.mark.core


def facts_only(stage):
    return {"pair": (1, 2)}


def saving(spark, *names):
    def build(stage):
        for name in names:
            stage.save(name, spark.range(0, 6, 1, 2).sortWithinPartitions(F.desc("id")))
        return {}

    return build


def stages(root):
    return sorted(path.name for path in (root / "work").iterdir() if path.is_dir())


def test_a_stage_is_reused_only_for_the_same_inputs_and_code(open_workspace, monkeypatch):
    def stage(depends_on):
        with open_workspace() as workspace:
            return workspace.stage("layout", depends_on, facts_only)

    first, again = stage({"a": 1, "b": 2}), stage({"b": 2, "a": 1})
    assert (first.reused, again.reused) == (False, True)
    assert (again.key, again.facts) == (first.key, first.facts)
    assert [stage(inputs).reused for inputs in (None, None, 2, 2)] == [False, False, False, True]
    monkeypatch.setattr(module, "code_digest", lambda: "edited")
    assert not stage(2).reused


def test_saving_keeps_the_layout_and_publishing_takes_no_job(spark, open_workspace):
    spark.sparkContext.setJobGroup("storage", "")
    try:
        with open_workspace() as workspace:
            stage = workspace.stage("layout", 1, saving(spark, "rows"))
            stage.load("rows")
            document = publish(workspace, (stage, "rows"), (stage, "rows"))
    finally:
        for key in ("spark.jobGroup.id", "spark.job.description"):
            spark.sparkContext.setLocalProperty(key, None)
    assert len(spark.sparkContext.statusTracker().getJobIdsForGroup("storage")) == 1
    parts = [
        pq.ParquetFile(part) for part in sorted(Path(document["outputs"]["windows"]).iterdir())
    ]
    assert [part.read()["id"].to_pylist() for part in parts] == [[2, 1, 0], [5, 4, 3]]
    assert [part.num_row_groups for part in parts] == [1, 1]

    with open_workspace(keep_work=False) as workspace:
        refit = publish(workspace, document["outputs"]["windows"], document["outputs"]["invalid"])
    runs.prune_runs(workspace.root, keep=1)
    assert read_location(spark, refit["outputs"]["invalid"]).count() == 6
    with pytest.raises(DataError, match="pruned or moved"):
        read_location(spark, document["outputs"]["windows"])
    with pytest.raises(DataError, match="have been removed"):
        stage.load("rows")


def test_a_stage_that_lost_a_file_is_built_again(spark, open_workspace):
    def stage():
        with open_workspace() as workspace:
            return workspace.stage("layout", 1, saving(spark, "rows"))

    first, intact = stage(), stage()
    assert intact.reused and intact.has("rows") and not intact.has("invalid")
    files.remove(files.list_files(first.location("rows"))[0].path)
    rebuilt = stage()
    assert not rebuilt.reused and rebuilt.key != first.key
    assert rebuilt.load("rows").count() == 6


def test_invalid_rows_outlast_the_failure_and_nothing_else_does(spark, open_workspace, root):
    def build(stage):
        saving(spark, "subjects", "invalid")(stage)
        raise DataError(stage.location("invalid"))

    with pytest.raises(DataError) as failure, open_workspace() as workspace:
        workspace.stage("layout", 1, build)
    assert {path.parent for path in root.rglob("*.parquet")} == {Path(str(failure.value))}
    with open_workspace() as workspace:
        mended = workspace.stage("layout", 1, facts_only)
    assert not mended.reused
    assert stages(root) == [mended.key]


def test_a_failed_run_keeps_only_its_finished_stages(open_workspace, root):
    def build(stage):
        files.write_bytes(stage.location("half"), b"")
        raise RuntimeError

    with pytest.raises(RuntimeError), open_workspace(keep_work=False) as workspace:
        finished = workspace.stage("layout", 1, facts_only)
        workspace.stage("weights", 1, build)
    assert stages(root) == [finished.key]


def test_stages_do_not_pile_up(open_workspace, store_run, root):
    with open_workspace() as workspace:
        workspace.stage("covariates", None, facts_only)
    (root / "work" / "my notes").mkdir()
    for night in range(3):
        store_run(night)
    assert [name.split("-")[0] for name in stages(root)] == ["layout", "my notes"]
    store_run(keep_work=False)
    assert stages(root) == ["my notes"]


def test_cleaning_spares_a_run_that_is_under_way(open_workspace, store_run, root):
    def build(stage):
        files.write_bytes(files.join(stage.location("rows"), "part-0.parquet"), b"slow")
        store_run(2, keep_work=False)
        return {}

    with open_workspace() as slow:
        finished = slow.stage("layout", 1, facts_only)
        document = publish(slow, (slow.stage("weights", 1, build), "rows"))
    assert finished.key in stages(root)
    stored = [Path(run["outputs"]["windows"], "part-0.parquet") for run in runs.list_runs(root)]
    assert [path.read_bytes() for path in stored] == [b"slow", b"rows"]
    assert runs.read_run(root) == document


@pytest.mark.parametrize(("age", "is_kept"), [(60, True), (work_area.EXPIRY_SECONDS + 1, False)])
def test_the_lease_of_another_machine_holds_until_it_expires(store_run, root, age, is_kept):
    name = work_area.new_stage_name("layout", "0" * 24)
    (root / "work" / name).mkdir(parents=True)
    lease = {"host": "elsewhere", "pid": 1, "at": time.time() - age, "claims": [name]}
    (root / "work" / "other.lease").write_text(json.dumps(lease))
    store_run()
    assert (name in stages(root)) == is_kept


def test_a_failed_publication_leaves_the_earlier_run_alone(store_run, root, monkeypatch):
    def disk_full(*_):
        raise OSError(28, "No space left on device")

    earlier = store_run()
    monkeypatch.setattr(files, "copy", disk_full)
    with pytest.raises(SetupError, match=r"No space left on device. Earlier runs are unharmed"):
        store_run()
    assert runs.read_run(root) == earlier
    assert [path.name for path in (root / "runs").iterdir()] == [earlier["run_id"]]


@pytest.mark.parametrize("obstacle", ["", "runs", "work", "result.json"])
def test_an_unwritable_output_is_reported_on_entry(open_workspace, root, obstacle):
    files.write_bytes(str(root / obstacle), b"the user's own file")
    with pytest.raises(SetupError, match=r"output.path: cannot write to"):
        open_workspace().__enter__()
    assert (root / obstacle).read_bytes() == b"the user's own file"


def test_a_cluster_needs_a_path_that_it_shares(spark, open_workspace, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "is_one_machine", lambda spark: False)
    with pytest.raises(ConfigError, match="on a cluster this key is required"):
        Workspace(spark, Output())
    monkeypatch.setattr(files, "spark_path", lambda _: f"file:{tmp_path}/an executor's disk")
    with pytest.raises(SetupError, match="cannot be seen from here"):
        open_workspace().__enter__()


def test_delta_output_needs_a_session_with_delta(open_workspace):
    with pytest.raises(SetupError, match="started without Delta Lake"):
        open_workspace(format="delta").__enter__()


def test_a_malformed_schema_is_refused():
    with pytest.raises(ConfigError, match=r"output.schema: 'a.b.c' is not a schema's name"):
        load_config(RHDNASE_CONFIG, ["output.schema=a.b.c"])
