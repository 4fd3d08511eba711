"""Weights for being at risk: trees grow on executors, and a compiled loop scores every row.

The windows must have `_subject`.
"""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from pairgee_spark.config.analysis import Weights
from pairgee_spark.errors import ConfigError
from pairgee_spark.spark.parts import Parts, read, share_out, to_pandas
from pairgee_spark.stats import trees
from pairgee_spark.stats.forest import Forest
from pairgee_spark.stats.predictors import MAX_PREDICTORS, Predictors
from pairgee_spark.stats.trees import ForestSettings

POOL_CELLS = 16_000_000
"""A pool with more cells than this keeps a random few of each subject's windows."""
_FEW_PARTS = 64


def grow_forest(
    windows: Parts, plan: ForestSettings, predictors: Predictors, shares: pd.Series, subjects: int
) -> Forest | None:
    """The forest, or None when everyone is always at risk. `shares` is the share at risk by t."""
    if len(predictors.columns) > MAX_PREDICTORS:
        raise ConfigError(f"weights.covariates: the forest takes {MAX_PREDICTORS:,} predictors.")
    informative = shares.index[shares < 1].tolist()
    if not informative:
        return None
    columns = ["_subject", "at_risk", *predictors.columns]
    most_windows = POOL_CELLS * plan.buckets // (subjects * len(columns))
    # Each task reads every part and holds several pools, which pays only while both are small.
    if 0 < len(windows.paths) <= _FEW_PARTS and most_windows >= max(plan.pools / 2, 1) * len(
        shares
    ):
        groves = _grow_from_parts(windows, columns, informative, plan, predictors)
    else:
        rows = windows.frame.select(*columns).where(F.col("t").isin(informative))
        thinned = max(most_windows, 1) if most_windows < len(informative) else None
        groves = _grow_after_shuffle(rows, thinned, plan, predictors)
    return Forest.of((pickle.loads(row.grove) for row in groves.collect()), predictors, shares)


def _grow_after_shuffle(
    rows: DataFrame, most_windows: int | None, plan: ForestSettings, predictors: Predictors
) -> DataFrame:
    pool = plan.bucket(F.col("_subject"))
    rows = rows.where(pool < plan.pools)
    if most_windows:
        shuffled = Window.partitionBy("_subject").orderBy(F.xxhash64("_subject", "t"))
        rows = rows.withColumn("_rank", F.row_number().over(shuffled))
        rows = rows.where(F.col("_rank") <= most_windows).drop("_rank")
    tasks = F.sequence(pool.cast("int"), F.lit(plan.tasks - 1), F.lit(plan.pools))
    rows = rows.withColumn("_task", F.explode(tasks)).repartition(plan.tasks, "_task")

    def grow(key, sample):  # type: ignore[no-untyped-def]  # Spark would act on annotations
        grove = trees.grow(plan, predictors, int(key[0]), sample)
        return pd.DataFrame({"grove": [pickle.dumps(grove)]})

    return rows.groupBy("_task").applyInPandas(grow, "grove binary")


def _grow_from_parts(
    windows: Parts,
    columns: list[str],
    starts: list[float],
    plan: ForestSettings,
    predictors: Predictors,
) -> DataFrame:
    paths = list(windows.paths)

    def grow(tasks: list[int]) -> Iterator[pa.RecordBatch]:
        pools: dict[int, list[pa.RecordBatch]] = {task % plan.pools: [] for task in tasks}
        for batch in (batch for path in paths for batch in read(path, columns)):
            bucket = plan.bucket(batch["_subject"].to_numpy())
            for pool, held in pools.items():
                held.append(batch.take(np.flatnonzero(bucket == pool)))
        for task in tasks:
            sample = to_pandas(pa.Table.from_batches(pools[task % plan.pools]))
            sample = sample[sample["t"].isin(starts)]
            if len(sample):
                grove = pickle.dumps(trees.grow(plan, predictors, task, sample))
                yield pa.RecordBatch.from_pydict({"grove": [grove]})

    return share_out(windows.frame.sparkSession, plan.tasks, grow, "grove binary")


@dataclass(frozen=True)
class Weigher:
    """Adds `probability`, out of bag by subject, and `weight`: at_risk / max(it, the floor)."""

    settings: Weights
    forest: Forest | None = None

    @property
    def constant(self) -> float | None:
        """The probability with no forest: everyone is always at risk, or no weights are wanted."""
        return None if self.settings.method == "none" else 1.0

    def add_to(self, windows: DataFrame) -> DataFrame:
        probability = F.lit(self.constant).cast("double")
        if self.forest is not None:
            score = partial(_score, self.forest)
            udf = F.pandas_udf(lambda *columns: score(*columns), "double")  # type: ignore
            probability = udf("_subject", *self.forest.predictors.columns)
        divisor = F.greatest(F.coalesce("probability", F.lit(1.0)), F.lit(self._floor))
        rows = windows.withColumn("probability", probability)
        return rows.withColumn("weight", F.col("at_risk") / divisor)

    def add_to_batch(self, windows: pa.Table) -> pa.Table:
        """The same for a batch."""
        if self.forest is None:
            probability = pa.repeat(pa.scalar(self.constant, pa.float64()), len(windows))
        else:
            rows = to_pandas(windows.select(["_subject", *self.forest.predictors.columns]))
            probability = pa.array(self.forest.probability(rows))
        divisor = np.maximum(probability.fill_null(1.0).to_numpy(), self._floor)
        weight = windows["at_risk"].to_numpy() / divisor
        return windows.append_column("probability", probability).append_column("weight", [weight])

    @property
    def _floor(self) -> float:
        return self.settings.min_probability


def _score(forest: Forest, *columns: pd.Series) -> pd.Series:
    names = ("_subject", *forest.predictors.columns)
    rows = pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)
    return pd.Series(forest.probability(rows))
