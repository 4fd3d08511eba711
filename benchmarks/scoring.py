"""The forest's scoring loop, with its hand-written vector operations, against plain Numba.

python -m benchmarks.scoring
"""

import time

import numba
import numpy as np
import pandas as pd

from pairgee_spark.stats import trees
from pairgee_spark.stats.forest import Forest
from pairgee_spark.stats.predictors import Predictors

_CHILD = (1 << trees.CHILD_BITS) - 1


@numba.njit
def plain(keys, nodes, means, roots, depth):
    """The fastest plain loop that we know: no branches, and 256 rows a level at a time."""
    totals, at = np.zeros(keys.shape[1]), np.empty(256, np.uint64)
    for first in range(0, len(totals), 256):
        x = np.ascontiguousarray(keys[:, first : first + 256])
        for root in roots:
            tree, at[:] = nodes[root:], 0
            for _ in range(depth):
                for r in range(x.shape[1]):
                    node = tree[at[r]]
                    key = x[np.uint32(node) >> trees.CHILD_BITS, r]
                    at[r] = (node & _CHILD) + (key > node >> 32)
            for r in range(x.shape[1]):
                totals[first + r] += means[root + np.int64(at[r])]
    return totals / len(roots)


def main() -> None:
    random, n = np.random.default_rng(0), 131_072
    rows = pd.DataFrame({"_subject": np.arange(n) // 4, "t": np.arange(n) % 12 * 1.0})
    rows[["share", "rate"]], rows["z"] = random.random((n, 2)), rows["_subject"] % 2 * 1.0
    rows["at_risk"] = random.random(n) < 0.5 + 0.5 * rows["share"] * (1 - rows["rate"])
    predictors = Predictors(("t", "z", "share", "rate"), {})
    settings, pool = trees.ForestSettings.of(n // 4), trees.Pool.of([rows], predictors, "at_risk")
    forest = Forest.of([trees.grow(settings, pool, k) for k in range(settings.tasks)], predictors)
    rows["_subject"] += n  # whom no tree drew, since the plain loop knows no bags
    arrays = (forest.nodes, forest.means, forest.roots, settings.max_depth)
    loops = {"ours": forest.predict, "plain": lambda rows: plain(predictors.keys(rows), *arrays)}
    np.testing.assert_allclose(*(loop(rows) for loop in loops.values()))
    for name, loop in [*loops.items()] * 3:
        began = time.process_time()
        loop(rows)
        seconds = (time.process_time() - began) / n / settings.trees
        print(f"{name}: {seconds * 1e9:.1f} ns a row and tree")


if __name__ == "__main__":
    main()
