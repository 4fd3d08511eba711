"""The two forests: one for being at risk, and one for the pseudo-observation.

Trees grow on executors, each task on a bounded pool of subjects. The driver receives the finished
trees, and a compiled loop scores every row. The blocks need `_subject`, a hash of the id.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from pairgee_spark.config.analysis import Weights
from pairgee_spark.errors import ConfigError
from pairgee_spark.spark.batches import from_bytes, to_bytes, to_pandas
from pairgee_spark.spark.blocks import Blocks, Computed, Key
from pairgee_spark.stats import trees, weighting
from pairgee_spark.stats.forest import Forest
from pairgee_spark.stats.predictors import MAX_PREDICTORS, Predictors
from pairgee_spark.stats.trees import ForestSettings

POOL_CELLS = 16_000_000
"""A pool with more cells than this keeps a random few of each subject's windows."""
MOST_BYTES = 115 * 2**20
"""Both forests travel inside a plan, and Spark Connect takes 128 MiB."""
AUGMENTED = ("pseudo_expected", "pseudo_augmented")


@dataclass(frozen=True)
class Forests:
    predictors: Predictors
    shares: pd.Series
    """The share at risk in each window, indexed by t in order."""
    settings: ForestSettings
    at_risk: Forest | None
    """None where no window has both kinds of row, so that there is nothing to learn."""
    outcome: Forest | None


@dataclass(frozen=True)
class _Target:
    """What one forest predicts, and from which rows."""

    column: str
    settings: ForestSettings
    starts: np.ndarray
    most_windows: int


def grow_forests(
    rows: Blocks, weights: Weights, predictors: Predictors, shares: pd.Series, subjects: int
) -> Forests:
    """The second forest is grown where the rows have `pseudo` and `outcome_trees` is not 0.

    A window in which nobody is at risk trains neither: the trees would blur it into its
    neighbours and inflate their weights. One in which everyone is trains only the second.
    """
    check_predictors(predictors)
    settings = ForestSettings.of(
        subjects,
        trees=weights.trees,
        max_subjects=weights.max_subjects,
        min_leaf=weights.min_leaf,
        max_depth=weights.max_depth,
        max_features=weights.max_features,
        seed=weights.seed,
    )
    most = max(1, POOL_CELLS * settings.buckets // (subjects * (len(predictors.columns) + 2)))
    starts, share = shares.index.to_numpy(float), shares.to_numpy()
    targets = [_Target("at_risk", settings, starts[(share > 0) & (share < 1)], most)]
    if "pseudo" in rows.columns and weights.outcome_trees != 0:
        second = settings.for_outcome(weights.outcome_trees)
        targets.append(_Target("pseudo", second, starts[share > 0], most))
    bytes_a_tree = MOST_BYTES / sum(target.settings.trees for target in targets)
    groves = rows.gather(
        ["_subject", *predictors.columns, *(target.column for target in targets)],
        partial(_pools, targets, predictors),
        partial(_grow, targets, predictors, bytes_a_tree),
        sum(target.settings.tasks for target in targets),
    )
    at_risk, outcome = (
        Forest.of([grove for key, grove in groves.items() if key[0] == which], predictors)
        for which in range(2)
    )
    return Forests(predictors, shares, settings, at_risk, outcome)


def check_predictors(predictors: Predictors) -> None:
    if len(predictors.columns) > MAX_PREDICTORS:
        raise ConfigError(
            f"weights.covariates: the forest takes at most {MAX_PREDICTORS:,} predictors, and has "
            f"{len(predictors.columns):,}. List fewer."
        )


def with_weights(rows: Blocks, forests: Forests | None, min_probability: float) -> Blocks:
    """Add `probability` and `weight` and, with a second forest, the two `AUGMENTED` columns.

    With no forests at all, the probability is null and every at-risk row has weight 1.
    """
    columns, names = ["at_risk"], ["probability", "weight"]
    if forests:
        columns += ["_subject", *forests.predictors.columns]
    if forests and forests.outcome:
        columns, names = [*columns, "pseudo"], [*names, *AUGMENTED]
    return rows.add(columns, names, partial(_score, forests, min_probability))


def _pools(
    targets: Sequence[_Target], predictors: Predictors, block: pa.Table
) -> list[tuple[Key, bytes]]:
    """A block's share of each task's training rows."""
    subject, t = block["_subject"].to_numpy(), block["t"].to_numpy().astype(float)
    bucket = targets[0].settings.bucket(subject)
    messages: list[tuple[Key, bytes]] = []
    for which, target in enumerate(targets):
        settings = target.settings
        kept = np.flatnonzero(bucket < settings.pools)
        kept = kept[np.isin(t[kept], target.starts)]
        if target.most_windows < len(target.starts):
            kept = kept[trees.random_windows(subject[kept], t[kept], target.most_windows)]
        table = block.select(list(dict.fromkeys(["_subject", target.column, *predictors.columns])))
        for pool in np.unique(bucket[kept]).tolist():
            rows = to_bytes(table.take(kept[bucket[kept] == pool]))
            messages += [((which, task), rows) for task in settings.tasks_of(pool)]
    return messages


def _grow(
    targets: Sequence[_Target],
    predictors: Predictors,
    bytes_a_tree: float,
    key: Key,
    messages: list[bytes],
) -> trees.Grove:
    target = targets[key[0]]
    pool = trees.Pool.of(
        (to_pandas(from_bytes(message)) for message in messages), predictors, target.column
    )
    return trees.grow(target.settings, pool, key[1], bytes_a_tree)


def _score(forests: Forests | None, floor: float, block: pa.Table) -> Computed:
    rows = to_pandas(block)
    at_risk = rows["at_risk"].to_numpy(float)
    if forests is None:
        return {"probability": np.full(len(rows), np.nan), "weight": at_risk}
    share = forests.shares.to_numpy()[np.searchsorted(forests.shares.index, rows["t"].to_numpy())]
    predicted = forests.at_risk.predict(rows) if forests.at_risk else share
    probability = weighting.probability_at_risk(predicted, share)
    weight = weighting.weight(at_risk, probability, floor)
    if forests.outcome is None:
        return {"probability": probability, "weight": weight}
    expected = np.nan_to_num(forests.outcome.predict(rows), nan=forests.outcome.overall_mean)
    augmented = weighting.augmented(rows["pseudo"].to_numpy(float), expected, weight)
    scores = (expected, np.where(share > 0, augmented, np.nan))
    return {
        "probability": probability,
        "weight": weight,
        **dict(zip(AUGMENTED, scores, strict=True)),
    }
