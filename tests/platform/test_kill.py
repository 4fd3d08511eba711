import shutil
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest

from pairgee_spark.storage.runs import list_runs, read_run
from tests.platform.support import PAIRGEE, assert_same_fit, checksums, finish, run

pytestmark = pytest.mark.platform

KILLED_DRIVER = """
import os, signal, sys
from pkgutil import resolve_name
from pairgee_spark.cli import main

owner, name = sys.argv[1].rsplit(".", 1)
original = getattr(resolve_name(owner), name)

def die_after(*arguments):
    original(*arguments)
    os.killpg(0, signal.SIGKILL)

setattr(resolve_name(owner), name, die_after)
main(["run", sys.argv[2]])
"""
"""The driver and its JVM get SIGKILL as soon as the named function has run once."""

MOMENTS = {
    "pairgee_spark.storage.stage.Stage.save": [],
    "pairgee_spark.stages.weights.grow_forests": ["layout", "memory", "pseudo"],
    "pairgee_spark.locations.files.copy": ["layout", "memory", "pseudo", "table", "weights"],
}
"""In the first stage, in the forest and while publishing, with the stages finished by then."""


def test_killed_drivers_harm_nothing_and_the_rerun_resumes(config, local_run):
    results = config.parent / "results"
    clean = Path(local_run["outputs"]["result"]).parents[2]
    shutil.copytree(clean, results, ignore=shutil.ignore_patterns("work"))
    earlier, before = read_run(results), checksums(results)

    for moment, finished in MOMENTS.items():
        command = [sys.executable, "-c", KILLED_DRIVER, moment, config]
        finish(command, config.parent, code=-signal.SIGKILL)
        records = results.glob("work/*/stage.json")
        assert sorted(record.parent.name.split("-")[0] for record in records) == finished
        assert before.items() <= checksums(results).items()
        assert list_runs(results) == [earlier]

    rerun = run(config)
    assert rerun["reused"] == ["windows", "pseudo-observations", "weights"]
    assert_same_fit(rerun, local_run)
    ours, theirs = (
        pd.read_parquet(d["outputs"]["windows"]).sort_values(["subject_id", "t"], ignore_index=True)
        for d in (rerun, local_run)
    )
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    assert len(list((results / "runs").iterdir())) == 2
    assert len(list((results / "work").iterdir())) == 5


def test_an_unwritable_output_is_reported_before_the_work(config):
    folder = config.parent
    before = set(folder.iterdir())
    command = [*PAIRGEE, "run", config, "--set", "output.path=analysis.yml/results"]
    out, err = finish(command, folder, code=2)
    (line,) = (out + err).splitlines()  # no stage began, and the JVM said nothing
    assert line.startswith("error: output.path: cannot write to")
    assert set(folder.iterdir()) == before
