"""Errors by cluster, in one more pass over the blocks, which need the column `cluster`.

A cluster's subjects lie in many blocks. Each block sends its sums by cluster to a few buckets, each
of which sees its clusters whole. The driver receives only sums over a bucket's clusters.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import pandas as pd
import pyarrow as pa

from pairgee_spark.errors import DataError
from pairgee_spark.spark.batches import batch_rows, from_bytes, to_bytes, to_pandas
from pairgee_spark.spark.blocks import Blocks, Key
from pairgee_spark.stages.cells import hashed
from pairgee_spark.stats import clusters
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.equation import GeeBatch, linearise
from pairgee_spark.stats.gee import Fit
from pairgee_spark.stats.links import Link
from pairgee_spark.stats.sums import Sums, add

MAX_CLUSTERS = 1_000_000
BUCKET_CELLS = 16_000_000
"""Clusters times coefficients squared, in one bucket."""
_MOST_BUCKETS = 32
_MOST_COEFFICIENTS = 50
"""With several buckets, each of which gives the driver p³ numbers for each fit."""


def count_clusters(rows: Blocks) -> int:
    """How many there are. The driver holds a hash of each, up to the limit."""
    hashes = rows.reduce(["cluster"], clusters_in, all_clusters)
    assert hashes is not None
    return number_of(hashes)


def number_of(hashes: np.ndarray) -> int:
    """How many clusters have these hashes. Raises a DataError if they are too few."""
    if len(hashes) < 2:
        raise DataError(
            "model.cluster: all subjects are in one cluster, and errors need several. Name a "
            "column that tells the hospitals or sites apart, or remove model.cluster."
        )
    return len(hashes)


def clusters_in(block: pa.Table) -> np.ndarray:
    """A hash of each of the block's clusters."""
    return hashed(pa.chunked_array([block["cluster"].unique()]))


def all_clusters(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The hashes in either. Raises a DataError if they are too many."""
    both = np.union1d(left, right)
    if len(both) > MAX_CLUSTERS:
        raise DataError(
            f"model.cluster: there are more than {MAX_CLUSTERS:,} clusters. Name a coarser column. "
            "If it is the subjects' id, remove model.cluster: errors are by subject without it."
        )
    return both


def buckets_for(count: int, coefficients: int) -> int:
    """How many buckets these clusters need. Raises a DataError beyond the limit."""
    buckets = math.ceil(count * coefficients**2 / BUCKET_CELLS)
    if buckets > (_MOST_BUCKETS if coefficients <= _MOST_COEFFICIENTS else 1):
        widest = min(_MOST_COEFFICIENTS, math.isqrt(_MOST_BUCKETS * BUCKET_CELLS // count))
        raise DataError(
            f"model.cluster: with {count:,} clusters the formula can have at most "
            f"{max(widest, math.isqrt(BUCKET_CELLS // count))} coefficients, and it has "
            f"{coefficients}. Use fewer terms, or coarser clusters."
        )
    return buckets


def with_cluster_errors(
    rows: Blocks,
    columns: Sequence[str],
    batch_of: Callable[[pd.DataFrame], GeeBatch],
    design: Design,
    link: Link,
    fits: Mapping[str, Fit],
    count: int,
) -> dict[str, Fit]:
    """The fits, with errors by cluster in place of those by subject.

    `batch_of` makes the GEE's rows from a batch with `columns`. A fit that did not converge has no
    errors.
    """
    settled = {name: fit for name, fit in fits.items() if fit.converged}
    buckets = buckets_for(count, len(design.names))
    send = partial(_send_sums, batch_of, design, link, settled, buckets)
    combine = partial(_leave_out, settled, buckets == 1)
    gathered = rows.gather(["_subject", "cluster", *columns], send, combine, buckets)
    totals = reduce(add, (gathered[key] for key in sorted(gathered)))
    done = {}
    for name, fit in fits.items():
        errors = clusters.ClusterErrors(fit.covariance * np.nan, fit.beta * np.nan)
        if name in settled:
            errors = clusters.errors_of(totals[name])
        done[name] = replace(
            fit,
            covariance=errors.covariance,
            coefficient_df=errors.df,
            clusters=totals["clusters"],
            difference_covariance=totals.get("difference") if name == "doubly_robust" else None,
        )
    return done


def _send_sums(
    batch_of: Callable[[pd.DataFrame], GeeBatch],
    design: Design,
    link: Link,
    fits: Mapping[str, Fit],
    buckets: int,
    block: pa.Table,
) -> list[tuple[Key, bytes]]:
    frame = to_pandas(block.drop_columns("cluster"))
    frame = design.complete_rows(frame.assign(_cluster=hashed(block["cluster"])))
    codes, hashes = pd.factorize(frame["_cluster"].to_numpy())
    size = len(design.names)
    sums = np.zeros((len(hashes), len(fits), size * (size + 3) // 2))
    for first in range(0, len(frame), batch_rows(size)):
        part = slice(first, first + batch_rows(size))
        batch = batch_of(frame.iloc[part])
        for position, (name, fit) in enumerate(fits.items()):
            rows = batch.for_fit(name)
            assert fit.last_pass is not None
            residual, d = linearise(rows, link, fit.last_pass.beta)
            present, added = clusters.sums_by_cluster(codes[part], d, rows.weight, residual)
            sums[present, position] += added
    return list(_messages(hashes, np.zeros_like(hashes), sums, buckets))


def _messages(
    cluster: np.ndarray, cell: np.ndarray, sums: np.ndarray, buckets: int
) -> Iterator[tuple[Key, bytes]]:
    """Rows of `sums`, each for one cluster and cell, addressed to the cluster's bucket."""
    bucket = cluster % np.uint64(buckets)
    for key in np.unique(bucket).tolist():
        chosen = bucket == key
        offsets = np.arange(chosen.sum() + 1) * sums[0].size
        values = pa.LargeListArray.from_arrays(offsets, sums[chosen].ravel())
        yield (key,), to_bytes(pa.table([cluster[chosen], cell[chosen], values], ["g", "c", "s"]))


def _added(messages: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
    """The cell and the total of each cluster in each cell. One message is open at a time."""
    keys = [from_bytes(message).select(["g", "c"]).to_pandas() for message in messages]
    both = pd.concat(keys)
    position = both.groupby(["g", "c"]).ngroup().to_numpy()
    cell, totals = np.empty(position.max() + 1, np.int64), np.empty((0, 0))
    cell[position] = both["c"]
    places = np.split(position, np.cumsum([len(key) for key in keys])[:-1])
    for message, place in zip(messages, places, strict=True):
        values = from_bytes(message)["s"].combine_chunks().flatten().to_numpy()
        if not len(totals):
            totals = np.zeros((len(cell), len(values) // len(place)))
        totals[place] += values.reshape(len(place), -1)
    return cell, totals


def _leave_out(fits: Mapping[str, Fit], is_all: bool, key: Key, messages: list[bytes]) -> Sums:
    sums = _added(messages)[1]
    totals: Sums = {"clusters": len(sums)}
    changes = {}
    for (name, fit), part in zip(fits.items(), np.hsplit(sums, len(fits) or 1), strict=False):
        assert fit.last_pass is not None
        changes[name], totals[name] = clusters.leave_out(part, fit.last_pass.bread, is_all)
    if {"weighted", "doubly_robust"} <= set(changes):
        difference = changes["weighted"] - changes["doubly_robust"]
        totals["difference"] = difference.T @ difference
    return totals


Cells = Callable[[pd.DataFrame], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""From a batch to each row's cell (or −1), its weight and its outcome."""


def mean_errors(
    rows: Blocks,
    columns: Sequence[str],
    cells: Cells,
    weights: np.ndarray,
    means: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The error and the degrees of freedom, by cluster, of a weighted mean in each cell.

    `weights` and `means` are each cell's total weight and its mean, and `count` is the number of
    clusters. Both results are NaN for a cell that rests on one cluster.
    """
    buckets = min(math.ceil(count * len(means) * 8 / BUCKET_CELLS), _MOST_BUCKETS)

    def send(block: pa.Table) -> list[tuple[Key, bytes]]:
        cell, weight, y = cells(to_pandas(block.select(list(dict.fromkeys(columns)))))
        kept = (cell >= 0) & (weight > 0)
        cell, share = cell[kept], weight[kept] / weights[cell[kept]]
        codes, hashes = pd.factorize(hashed(block["cluster"])[kept])
        pair, pairs = pd.factorize(codes * len(means) + cell)
        sums = [np.bincount(pair, term) for term in (share, share * (y[kept] - means[cell]))]
        code, cell = np.divmod(pairs, len(means))
        return list(_messages(hashes[code], cell, np.column_stack(sums), buckets))

    def combine(key: Key, messages: list[bytes]) -> Sums:
        cell, sums = _added(messages)
        return clusters.mean_sums(cell, sums[:, 0], sums[:, 1], len(means))

    gathered = rows.gather(["cluster", *columns], send, combine, buckets)
    return clusters.errors_of_means(reduce(add, (gathered[key] for key in sorted(gathered))))
