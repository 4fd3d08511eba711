import json
import subprocess
import sys

import pytest

from pairgee_spark.cli import main
from tests.cohorts import RHDNASE


def test_help_imports_neither_spark_nor_pandas():
    program = (
        "import sys; from pairgee_spark.cli.commands import _parser; _parser(); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert "pairgee_spark.cli" in loaded.stdout.split()
    assert not {"pyspark", "pandas"} & set(loaded.stdout.split())


def test_demo_prints_results_and_a_rerun_prints_only_json(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--set", "weights.trees=2"]) == 0
    out, err = capsys.readouterr()
    assert "Weighted" in out and "trt            0.392      0.177" in out
    assert "forest: done" in err and "warning [few_trees]" in err and "warning" not in out

    arguments = [
        "--set",
        "weights.trees=2",
        "--set",
        "fail_on=few_trees",
        "--set",
        "model.correlation=ar1",
    ]
    assert main(["demo", "--json", *arguments]) == 3
    document = json.loads(capsys.readouterr().out)
    assert document == json.loads((tmp_path / "pairgee-demo/result.json").read_text())
    assert document["reused"] == ["windows", "pseudo-observations", "weights"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["windows.tua=1"], "Did you mean 'tau'"),
        (["model.formula=trt + fevv"], "fevv"),
        (["episodes.path=nowhere.csv"], "nowhere.csv"),
        (["subjects.where=fev < 0"], "no subject is left"),
        (["windows.every=0.001"], "the limit is 10,000"),
        (
            ["model.formula=trt + I(1 - trt)", "weights.method=none"],
            "'I(1 - trt)' is determined by 'Intercept', 'trt'",
        ),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(spark, tmp_path, capsys, overrides, message):
    settings = [
        part for item in [f"output.path={tmp_path}", *overrides] for part in ("--set", item)
    ]
    assert main(["run", str(RHDNASE), *settings]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err and "Traceback" not in err
    assert not (tmp_path / "result.json").exists()
