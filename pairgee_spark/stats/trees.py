"""Grow the trees of the two-stage bootstrap forest, and pack them into plain arrays."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pairgee_spark.config.analysis import Weights
from pairgee_spark.stats.predictors import Predictors
from pairgee_spark.stats.sums import run_starts

_SMALL_COHORT = 20_000
_MOST_POOLS = 8
_FEWEST_TASKS = 4
CHILD_BITS = 20
"""A packed node is threshold << 32 | predictor << CHILD_BITS | left child."""


@dataclass(frozen=True)
class ForestSettings:
    """The forest's settings for a cohort. Nothing in it depends on the cluster.

    Subjects fall by hash into `buckets` of bounded size, of which the first `pools` are used.
    Task k grows trees k, k + tasks, ... on pool k mod pools. A small cohort is one bucket.
    """

    trees: int
    draws: int
    min_leaf: int
    max_depth: int
    max_features: float
    seed: int
    buckets: int
    pools: int
    tasks: int

    @classmethod
    def of(cls, weights: Weights, subjects: int) -> "ForestSettings":
        draws = min(subjects, weights.max_subjects)
        trees = weights.trees or (500 if subjects <= _SMALL_COHORT else 100)
        buckets = max(1, subjects // max(draws * 5 // 4, 1_000))
        pools = min(buckets, _MOST_POOLS, trees)
        return cls(
            trees=trees,
            draws=draws,
            min_leaf=weights.min_leaf
            or max(5, math.ceil(min(0.3 * math.sqrt(draws), draws / 150))),
            max_depth=weights.max_depth,
            max_features=weights.max_features,
            seed=weights.seed,
            buckets=buckets,
            pools=pools,
            tasks=min(trees, pools * math.ceil(_FEWEST_TASKS / pools)),
        )

    def bucket(self, subject: Any) -> Any:
        """The bucket of a subject's hash, for a NumPy array and a Spark column alike."""
        return (subject % self.buckets + self.buckets + self.seed % self.buckets) % self.buckets


class Tree(NamedTuple):
    number: int
    nodes: np.ndarray
    """Packed. The right child follows the left, and a leaf leads to itself."""
    means: np.ndarray
    orders: np.ndarray
    """This tree's rank for each code of the unordered predictors, end to end."""
    importance: np.ndarray
    drawn: np.ndarray
    """A bit for each subject of its pool."""


class Grove(NamedTuple):
    pool: int
    subjects: np.ndarray
    """The pool's hashes, in order."""
    trees: list[Tree]


def grow(plan: ForestSettings, predictors: Predictors, task: int, pool: pd.DataFrame) -> Grove:
    """One task's trees, from a pool's rows: `_subject` (a hash), `at_risk` and the predictors."""
    subject = pool["_subject"].to_numpy()
    order = np.lexsort((pool["t"].to_numpy(), subject))
    subject, at_risk = subject[order], pool["at_risk"].to_numpy(float)[order]
    starts = run_starts(subject)
    sizes = np.diff(starts, append=len(subject))
    keys = predictors.keys(pool)[:, order]
    unordered = predictors.unordered()
    # Trees see ranks: scikit-learn treats values within 1e-7 as equal, whatever their unit.
    distinct = {}
    for position in set(range(len(keys))) - set(unordered):
        distinct[position], keys[position] = np.unique(keys[position], return_inverse=True)

    trees = []
    for number in range(task, plan.trees, plan.tasks):
        random = np.random.default_rng([plan.seed, number])
        drawn = np.sort(random.integers(len(starts), size=plan.draws))
        rows = starts[drawn] + random.integers(sizes[drawn])
        x, y = keys.take(rows, axis=1), at_risk[rows]
        orders = [np.empty(0, dtype=np.int32)]
        for position, size in unordered.items():
            orders.append(_rank_levels(x[position], y, size))
            x[position] = orders[-1][x[position]]
        fitted = fit_tree(plan, x, y, int(random.integers(2**31)))
        nodes, means = pack(fitted, distinct)
        bits = np.packbits(np.bincount(drawn, minlength=len(starts)) > 0)
        importance = fitted.compute_feature_importances(normalize=False)
        trees.append(Tree(number, nodes, means, np.concatenate(orders), importance, bits))
    return Grove(task % plan.pools, subject[starts], trees)


def fit_tree(plan: ForestSettings, x: np.ndarray, y: np.ndarray, seed: int) -> Any:
    """scikit-learn's tree structure for (p, n) ranks. On a 0/1 outcome, squared error is Gini."""
    import sklearn  # slow to import, and of no use to the driver
    from sklearn.tree import DecisionTreeRegressor

    model = DecisionTreeRegressor(
        max_depth=plan.max_depth,
        min_samples_leaf=plan.min_leaf,
        max_features=math.ceil(plan.max_features * len(x) - 1e-9),
        random_state=seed,
    )
    with sklearn.config_context(skip_parameter_validation=True):
        return model.fit(x.T.astype(np.float32), y, check_input=False).tree_


def pack(tree: Any, distinct: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Packed nodes and their means. `distinct` turns a predictor's ranks back into keys."""
    splits = np.flatnonzero(tree.children_left >= 0)
    children = np.column_stack([tree.children_left[splits], tree.children_right[splits]])
    old = np.append(0, children.ravel())  # scikit-learn's number for each of our nodes
    child = np.argsort(old)
    child[splits] = 1 + 2 * np.arange(len(splits))
    predictor = np.maximum(tree.feature, 0).astype(np.int64)
    threshold = np.full(tree.node_count, np.iinfo(np.int32).max, dtype=np.int64)
    threshold[splits] = tree.threshold[splits].astype(np.int64)
    for position, keys in distinct.items():
        own = splits[predictor[splits] == position]
        threshold[own] = keys[threshold[own]]
    nodes = threshold << 32 | predictor << CHILD_BITS | child
    return nodes[old], tree.value[old, 0, 0]


def _rank_levels(codes: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    """Order levels by their share at risk among this tree's own draws, which keeps OOB honest."""
    rows, at_risk = np.bincount(codes, minlength=size), np.bincount(codes, y, minlength=size)
    share = (at_risk + y.mean()) / (rows + 1)
    return np.unique(share, return_inverse=True)[1].astype(np.int32)
