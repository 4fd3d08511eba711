"""How the product's cost grows.

python -m benchmarks.scaling CASE...
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

import pairgee_spark
from benchmarks.measure import WORK, cohort, measure, run
from pairgee_spark.datasets import RHDNASE_CONFIG


def subjects(*options: str) -> None:
    """`ehr` at one and at ten million subjects."""
    seconds = []
    for size in (10**6, 10**7):
        found = run(cohort("ehr", size, *options))
        print(f"{size:,}: {found}", flush=True)
        seconds.append(found.seconds)
    print(f"ratio: {seconds[1] / seconds[0]:.1f}")


def continuous() -> None:
    """The same with timestamps, so that the count tables grow with the cohort."""
    subjects("continuous=true")


def cores() -> None:
    """`paper` at a million subjects, on one core and on two, twice in each session.

    A first run's stages leave out the start of Spark but still load and warm the JVM.
    The second run does the same work again, with no start-up in it.
    """
    command = [sys.executable, "-c", "from benchmarks.scaling import twice; twice()"]
    seconds: dict[int, list[list[float]]] = {1: [], 2: []}
    for count in (1, 2, 2, 1) * 2:  # a steady drift in the machine's speed cancels
        first, second = map(float, measure(command, cores=count).output.split())
        seconds[count].append([first, second])
        print(f"on {count}: first {first:.1f} s, second {second:.1f} s", flush=True)
    means = [np.mean(runs, axis=0) for runs in seconds.values()]
    for name, one, two in zip(("first", "second"), *means, strict=True):
        print(f"{name}: {one:.1f} s / {two:.1f} s = {one / two:.2f}")


def twice() -> None:
    """Print the seconds in the stages of two runs. Each has a new folder, so reuses no stage."""
    config = cohort("paper", 10**6) / "config.yml"
    for _ in range(2):
        with tempfile.TemporaryDirectory(dir=WORK) as folder:
            result = pairgee_spark.run(config, overrides=[f"output.path={folder}"])
            print(sum(result.to_dict()["seconds"].values()))


def workers() -> None:
    """`independent` at 300,000 subjects and 48 windows, on a session with Spark's own defaults."""
    command = [sys.executable, "-c", "from benchmarks.scaling import untuned; untuned()"]
    print(measure(command))


def untuned() -> None:
    config = cohort("independent", 300_000) / "config.yml"
    os.environ["PYSPARK_PYTHON"] = sys.executable
    loopback = SparkSession.builder.config("spark.driver.host", "127.0.0.1")
    spark = loopback.config("spark.ui.enabled", "false").getOrCreate()
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        grid = ["windows.every=0.25", "windows.until=12.75"]
        result = pairgee_spark.run(config, spark, [*grid, f"output.path={folder}"])
    print(json.dumps(result.to_dict()))


def settings() -> None:
    """`independent` at 300,000 subjects, changing one setting at a time."""
    folder = cohort("independent", 300_000)
    for change in (
        "weights.seed=0",
        "windows.every=0.25",
        "weights.covariates=[]",
        "weights.trees=500",
    ):
        print(f"{change}: {run(folder, change)}", flush=True)


def wide() -> None:
    """100 design columns and an unstructured correlation over 36 windows, at 100,000 subjects."""
    formula = "model.formula=z1 + z2 + t + C(x1 * 1e4 // 1 % 97)"
    grid = ["windows.tau=0.333333333", "windows.every=0.333333333"]
    found = run(cohort("independent", 100_000), formula, *grid, "model.correlation=unstructured")
    print(f"{found.columns} columns: {found}")


def warm() -> None:
    """The rhDNase trial and a refit, five times in one session."""
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            result = pairgee_spark.run(RHDNASE_CONFIG, overrides=[f"output.path={folder}"])
            fitted = time.perf_counter()
            result.refit("trt * fev")
            print(f"run {fitted - began:.1f} s, refit {time.perf_counter() - fitted:.1f} s")


def skew() -> None:
    """100,000 episodes spread over 1,000 subjects, and all belonging to one."""
    folder, start = WORK / "skew", np.arange(100_000) * 0.0036
    for owners in (1_000, 1):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        episodes = {"id": np.arange(100_000) % owners, "start": start, "end": start + 0.001}
        pd.DataFrame(episodes).to_parquet(folder / "episodes.parquet")
        pd.DataFrame({"id": range(1_000), "end": 360.0}).to_parquet(folder / "subjects.parquet")
        (folder / "config.yml").write_text(
            "subjects: {path: subjects.parquet, id: id, end: end}\n"
            "episodes: {path: episodes.parquet, id: id, start: start, end: end}\n"
            "windows: {tau: 30}\nmodel: {formula: t}\n"
        )
        print(f"{owners:,} with episodes: {run(folder)}", flush=True)


def main() -> None:
    known = (subjects, continuous, cores, workers, settings, wide, warm, skew)
    cases = {case.__name__: case for case in known}
    parser = argparse.ArgumentParser(description="How the product's cost grows.")
    parser.add_argument("cases", nargs="+", choices=list(cases))
    for name in parser.parse_args().cases:
        print(f"\n{cases[name].__doc__}", flush=True)
        cases[name]()


if __name__ == "__main__":
    main()
