"""Every shape of data, in every format, gives the window table of two plain CSV files."""

import functools
import shutil
import subprocess
import zipfile

import pandas as pd
import pytest

import pairgee_spark
from tests.intake.readers.support import CASES, opened

pytestmark = pytest.mark.slow

SHAPES = CASES / "shapes"
TABLES = sorted(f"{path.parent.name}/{path.stem}" for path in SHAPES.glob("*/*.csv"))
BY_R = """
for (path in commandArgs(TRUE)) {
  rows <- read.csv(paste0(path, ".csv"))
  suppressWarnings(haven::write_sas(rows, paste0(path, ".sas7bdat")))
  haven::write_xpt(rows, paste0(path, ".xpt"), name = "rows")
  haven::write_dta(rows, paste0(path, ".dta"))
  haven::write_sav(rows, paste0(path, ".sav"))
  saveRDS(rows, paste0(path, ".rds"))
}
"""
PATIENTS = {"path": "patients", "end": "futime"}
STAYS = {"path": "stays", "start": "start", "end": "end"}
INPUTS = {
    "plain": {"subjects": PATIENTS, "episodes": STAYS},
    "wide": {
        "subjects": {"path": "wide", "end": "futime"},
        "episodes": {"path": "wide", "start": "admit*", "end": "disch*"},
    },
    "state-rows": {
        "states": {"path": "cp", "start": "start", "end": "stop", "state": "state", "episode": [1]}
    },
    "at-risk-spells": {
        "subjects": PATIENTS,
        "states": {"path": "ag", "start": "tstart", "end": "tstop", "event": "status"},
    },
    "transitions": {
        "subjects": PATIENTS,
        "states": {"path": "adt", "start": "day", "state": "type", "episode": ["ADMIT"]},
    },
    "length-of-stay": {
        "subjects": PATIENTS,
        "episodes": {"path": "stays", "start": "admit_day", "length": "los"},
    },
    "death-indicator": {"subjects": PATIENTS | {"died": "death"}, "episodes": STAYS},
}
DIAGONAL = {
    "sas7bdat": "wide",
    "xpt": "transitions",
    "dta": "state-rows",
    "sav": "death-indicator",
    "rds": "at-risk-spells",
    "jsonl": "wide",
    "orc": "length-of-stay",
    "zip": "plain",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R, with the package haven, writes these files")
    folder = shutil.copytree(SHAPES, tmp_path_factory.mktemp("formats") / "shapes")
    (folder / "write.R").write_text(BY_R)
    subprocess.run(["Rscript", "write.R", *TABLES], cwd=folder, check=True)
    for table in TABLES:
        rows = pd.read_csv(folder / f"{table}.csv")
        rows.to_json(folder / f"{table}.jsonl", orient="records", lines=True)
        rows.to_orc(folder / f"{table}.orc")
        with zipfile.ZipFile(folder / f"{table}.zip", "w") as archive:
            archive.write(folder / f"{table}.csv", "rows.csv")
    return folder


@pytest.mark.parametrize("kind", DIAGONAL)
def test_the_reader_delivers_every_cell(spark, folder, kind):
    frames, expected = [], []
    for number, name in enumerate(TABLES):
        rows = pd.read_csv(folder / f"{name}.csv", dtype=str, keep_default_na=False)
        expected += [(number, list(row)) for row in rows.to_numpy()]
        table = opened(spark, folder / f"{name}.{kind}")
        texts = (f"coalesce(string({table.column(title)}), '')" for title in rows)
        frames.append(table.frame.selectExpr(str(number), f"array({', '.join(texts)})"))
    found = functools.reduce(lambda a, b: a.union(b), frames).collect()
    found = [(number, [cell.removesuffix(".0") for cell in row]) for number, row in found]
    assert sorted(found) == sorted(expected)


def windows(spark, inputs, output, **model):
    config = inputs | {
        "windows": {"tau": 30, "until": 180},
        "weights": {"method": "none"},
        "model": {"formula": "trt", **model},
        "output": {"path": str(output)},
    }
    rows = pd.read_parquet(pairgee_spark.run(config, spark).to_dict()["outputs"]["windows"])
    rows = rows.astype({"subject_id": int}).sort_values(["subject_id", "t"], ignore_index=True)
    return rows[["subject_id", "t", "at_risk", "time", "event", "pseudo", "trt"]]


def located(folder, shape, kind):
    return {
        block: keys | {"id": "id", "path": f"{folder}/{shape}/{keys['path']}.{kind}"}
        for block, keys in INPUTS[shape].items()
    }


@pytest.fixture(scope="module")
def plain(spark, folder):
    return windows(spark, located(folder, "plain", "csv"), folder / "results")


@pytest.mark.parametrize(("kind", "shape"), DIAGONAL.items())
def test_from_the_file_to_the_window_table(spark, folder, plain, tmp_path, kind, shape):
    model = {}
    if shape == "death-indicator":
        model = {"death": "event"}
        patients = pd.read_csv(folder / shape / "patients.csv")
        patients["death"] = patients["futime"].where(patients["death"] == 1)
        inputs = located(folder, shape, "csv")
        inputs["subjects"] = {"data": patients, "id": "id", "end": "futime", "death": "death"}
        plain = windows(spark, inputs, tmp_path / "plain", **model)
    found = windows(spark, located(folder, shape, kind), tmp_path / "found", **model)
    assert len(found) > 300
    pd.testing.assert_frame_equal(found, plain, atol=1e-9, rtol=0)
