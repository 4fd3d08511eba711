import argparse
import json
import shutil

import pytest

from pairgee_spark.cli.runs import register
from pairgee_spark.errors import ConfigError, DataError
from pairgee_spark.storage import runs
from pairgee_spark.storage.delta import read_pinned

pytestmark = pytest.mark.core


def command(*arguments):
    parser = argparse.ArgumentParser()
    register(parser.add_subparsers())
    args = parser.parse_args([str(argument) for argument in arguments])
    assert args.handler(args) == 0


def test_a_run_opens_by_folder_file_or_id(store_run, root):
    old, new = store_run(), store_run()
    assert runs.list_runs(root) == [old, new]
    assert runs.read_run(root) == runs.read_run(root / "result.json") == new
    assert runs.read_run(root, old["run_id"]) == runs.read_run(root / "runs" / old["run_id"]) == old
    with pytest.raises(DataError, match=r"has no run '../x'"):
        runs.read_run(root, "../x")
    (root / "result.json").unlink()
    assert runs.read_run(root) == new


def test_a_moved_folder_opens(store_run, root, tmp_path):
    run_id = store_run()["run_id"]
    moved = shutil.move(root, tmp_path / "moved")
    assert runs.read_run(moved)["outputs"]["windows"] == f"{moved}/runs/{run_id}/windows"
    alone = shutil.move(moved / "runs" / run_id, tmp_path / "alone")
    assert runs.read_run(alone)["outputs"]["windows"] == f"{alone}/windows"


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "No stored run"), ("[", "is damaged"), ('{"format_version": 2}', "Upgrade pairgee")],
)
def test_what_cannot_be_opened_says_why(tmp_path, content, message):
    if content:
        (tmp_path / "result.json").write_text(content)
    with pytest.raises(DataError, match=message):
        runs.read_run(tmp_path)


def test_pruning_needs_every_rule_met_and_spares_the_latest(store_run, root, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(runs, "new_run_id", lambda: "20200101T000000000000-abcdef")
        ancient = store_run()["run_id"]
    recent = [store_run()["run_id"] for _ in range(3)]
    assert runs.prune_runs(root, keep=4, older_than_days=30) == []
    assert runs.prune_runs(root, keep=1, older_than_days=30) == [ancient]
    assert runs.prune_runs(root, keep=2) == recent[:1]
    assert runs.prune_runs(root, older_than_days=0) == recent[1:2]
    assert [path.name for path in (root / "runs").iterdir()] == recent[2:]


@pytest.mark.parametrize("rules", [{}, {"keep": 0}, {"older_than_days": -1}])
def test_pruning_refuses_senseless_rules(tmp_path, rules):
    with pytest.raises(ConfigError, match="--keep"):
        runs.prune_runs(tmp_path, **rules)


def test_the_commands_list_and_prune(store_run, root, capsys):
    old, new = store_run()["run_id"], store_run()["run_id"]
    command("prune", root, "--keep", 1, "--dry-run")
    assert capsys.readouterr().out == f"Would remove {old}\n"
    command("runs", root)
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [
        "run_id",
        old,
        new,
    ]
    command("prune", root, "--keep", 1)
    assert capsys.readouterr().out == f"Removed {old}\n"
    command("runs", root, "--json")
    assert [run["run_id"] for run in json.loads(capsys.readouterr().out)] == [new]


def test_a_view_is_read_but_has_no_versions(spark):
    spark.sql("SELECT 'delta' AS Provider").createOrReplaceTempView("storage_view")
    frame, identity, _ = read_pinned(spark, table="storage_view")
    assert (frame.columns, identity) == (["Provider"], None)
    with pytest.raises(DataError, match="not a Delta table"):
        read_pinned(spark, table="storage_view", version=0)
    with pytest.raises(DataError, match="Cannot read the table storage_view; SELECT 1"):
        read_pinned(spark, table="storage_view; SELECT 1")
