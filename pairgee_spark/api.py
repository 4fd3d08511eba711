"""The functions that start an analysis. Spark and the statistics are imported on first use."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pairgee_spark.config import load_config
from pairgee_spark.config.loading import ConfigLike

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from pairgee_spark.analysis.result import Result


def run(
    config: ConfigLike, spark: "SparkSession | None" = None, overrides: Sequence[str] = ()
) -> "Result":
    """Run and store the analysis that a YAML file or a mapping describes.

    `overrides` are `key=value` strings, as for `--set`. With no session given or active, a local
    one is started.
    """
    from pairgee_spark.analysis.result import run_analysis

    return run_analysis(load_config(config, overrides), spark)


def fit(
    subjects: Any,
    episodes: Any,
    *,
    formula: str,
    tau: float,
    every: float | None = None,
    until: float | None = None,
    unit: str = "days",
    id: str = "id",
    start: Any = None,
    end: Any = "end",
    history_start: Any = None,
    death_time: str | None = None,
    episode_id: str | None = None,
    episode_start: str = "start",
    episode_end: str = "end",
    merge_gap: float = 0,
    washout: float = 0,
    on_invalid: str = "error",
    time_zone: str | None = None,
    measurements: Sequence[Mapping[str, Any]] = (),
    history: Mapping[str, Any] | None = None,
    weights: Mapping[str, Any] | None = None,
    effects: Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    fail_on: Sequence[str] = (),
    spark: "SparkSession | None" = None,
    **model: Any,
) -> "Result":
    """Analyse two Spark or pandas DataFrames.

    `id`, `start`, `end`, `history_start` and `death_time` name columns of `subjects`, and the
    `episode_` arguments columns of `episodes`. Further keywords are keys of `model`, such as
    `outcome`, `link`, `correlation` and `death`. The mappings are the configuration's blocks of
    the same names; a measurement takes its DataFrame as `data`. With no `output`, the run is
    stored in a temporary folder that lasts as long as the Python process.
    """
    config = {
        "subjects": {
            "data": subjects,
            "id": id,
            "start": start,
            "end": end,
            "history_start": history_start,
            "death": death_time,
            "on_invalid": on_invalid,
        },
        "episodes": {
            "data": episodes,
            "id": episode_id or id,
            "start": episode_start,
            "end": episode_end,
            "merge_gap": merge_gap,
            "washout": washout,
            "on_invalid": on_invalid,
        },
        "measurements": measurements,
        "time_zone": time_zone,
        "windows": {"tau": tau, "every": every, "until": until, "unit": unit},
        "history": history,
        "weights": weights,
        "model": {"formula": formula, **model},
        "effects": effects,
        "output": {"path": output} if isinstance(output, str | os.PathLike) else output,
        "fail_on": fail_on,
    }
    own = (f.sparkSession for f in (subjects, episodes) if hasattr(type(f), "sparkSession"))
    return run(config, spark or next(own, None))


def load(
    location: str | os.PathLike[str], run_id: str | None = None, spark: "SparkSession | None" = None
) -> "Result":
    """A stored run: from its `result.json`, its folder, or an output folder's newest run."""
    from pairgee_spark.analysis.result import Result
    from pairgee_spark.storage.runs import read_run

    return Result(read_run(os.fspath(location), run_id), spark)
