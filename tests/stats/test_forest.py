import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from pairgee_spark import ConfigError
from pairgee_spark.stats import trees
from pairgee_spark.stats.forest import Forest
from pairgee_spark.stats.predictors import Predictors

pytestmark = pytest.mark.core


def windows(subjects, count=4, seed=0):
    random = np.random.default_rng(seed)
    who = np.repeat(np.arange(subjects), count)
    hashes = random.integers(-(2**62), 2**62, subjects)
    t = np.tile(np.arange(count, dtype=float), subjects)
    return pd.DataFrame({"_subject": hashes[who], "t": t}), who, random


def grow(rows, columns, outcome="at_risk", **settings):
    levels = {c: sorted(rows[c].dropna().unique()) for c in columns if rows[c].dtype == object}
    predictors = Predictors(("t", *columns), levels)
    plan = trees.ForestSettings.of(rows["_subject"].nunique(), **settings)
    bucket = plan.bucket(rows["_subject"])
    pools = [trees.Pool.of([rows[bucket == k]], predictors, outcome) for k in range(plan.pools)]
    groves = [trees.grow(plan, pools[k % plan.pools], k) for k in range(plan.tasks)]
    return Forest.of(groves, predictors), groves


def test_defaults_follow_the_size_of_the_cohort():
    small, large = (trees.ForestSettings.of(n) for n in (750, 10**7))
    assert (small.trees, small.draws, small.min_leaf, small.buckets) == (500, 750, 5, 1)
    assert (large.trees, large.draws, large.min_leaf) == (100, 20_000, 43)
    assert [own.for_outcome(None).trees for own in (small, large)] == [167, 34]
    assert trees.ForestSettings.of(750, trees=40).for_outcome(None).trees == 32
    assert 10**7 / large.buckets < 50_000


def test_compiled_scoring_is_scikit_learns_prediction_over_undrawn_trees(monkeypatch):
    rows, _, random = windows(400)
    rows["x"] = random.integers(-20, 20, len(rows)) / 4
    rows["y"] = np.where(random.random(len(rows)) < 0.2, np.nan, random.normal(size=len(rows)))
    rows["at_risk"] = (
        random.random(len(rows)) < 0.3 + 0.4 * (rows["x"] > 1) + 0.2 * rows["y"].isna()
    )
    fitted, fit_tree = [], trees.fit_tree
    monkeypatch.setattr(trees, "fit_tree", lambda *a: fitted.append(fit_tree(*a)) or fitted[-1])
    forest, groves = grow(rows, ["x", "y"], trees=130)

    ranks = rows[["t", "x", "y"]].fillna(-np.inf).rank(method="dense").to_numpy(np.float32) - 1
    grown = [(tree, grove.subjects) for grove in groves for tree in grove.trees]
    predictions = []
    for model, (tree, subjects) in zip(fitted, grown, strict=True):
        drawn = subjects[np.unpackbits(tree.drawn, count=len(subjects)) == 1]
        assert model.n_node_samples[0] == 400 and 220 < len(drawn) < 285
        leaves = model.predict(np.ascontiguousarray(ranks)).ravel()
        predictions.append(np.where(rows["_subject"].isin(drawn), np.nan, leaves))
    np.testing.assert_allclose(forest.predict(rows), np.nanmean(predictions, axis=0), atol=1e-12)


@pytest.mark.parametrize("subjects", [1_000, 3_000], ids=["one pool", "several pools"])
@pytest.mark.parametrize("as_text", [False, True])
def test_out_of_bag_is_by_subject(subjects, as_text):
    """A tree that drew any window of a subject could look up its coin toss."""
    rows, who, random = windows(subjects, count=12)
    rows["at_risk"] = random.integers(2, size=subjects)[who]
    rows["unique"] = who.astype(str).astype(object) if as_text else who.astype(float)
    forest, _ = grow(rows, ["unique"], trees=40, min_leaf=1, max_depth=40, max_subjects=1_000)
    assert roc_auc_score(rows["at_risk"], forest.predict(rows)) == pytest.approx(0.5, abs=0.05)
    strangers = rows.assign(_subject=rows["_subject"] + 1)  # scored by every tree, drawn or not
    assert roc_auc_score(rows["at_risk"], forest.predict(strangers)) > 0.58


def test_categories_missing_values_and_tiny_units_are_learnt():
    rows, who, random = windows(4_000)
    site = random.integers(30, size=4_000)[who]
    rows["site"] = np.array([None, *(f"s{k}" for k in range(1, 30))], dtype=object)[site]
    rows["tiny"] = np.where(
        random.random(len(rows)) < 0.3, np.nan, random.random(len(rows)) * 1e-12
    )
    truth = 0.2 + 0.3 * (site % 3 == 0) + 0.4 * rows["tiny"].isna() + 0.2 * (rows["tiny"] > 5e-13)
    rows["at_risk"] = random.random(len(rows)) < truth
    forest, _ = grow(rows, ["site", "tiny"], trees=60, min_leaf=60)
    assert np.abs(forest.predict(rows) - truth).mean() < 0.04
    assert forest.importance[0] < 0.1 < forest.importance[1:].min()


def test_a_subject_that_every_tree_drew_has_no_prediction():
    rows, _, random = windows(200)
    rows["x"] = random.normal(size=len(rows))
    rows["at_risk"] = rows["x"] > 0
    forest, (grove,) = grow(rows, ["x"], trees=1)
    drawn = rows["_subject"].isin(
        grove.subjects[np.unpackbits(grove.trees[0].drawn, count=200) == 1]
    )
    assert forest.always_drawn == drawn.sum() / 4 > 0
    np.testing.assert_array_equal(np.isnan(forest.predict(rows)), drawn)


@pytest.mark.parametrize(("max_features", "at_the_root"), [(1, 1), (0.5, 0.5), (0.01, 0.25)])
def test_max_features_is_the_share_of_predictors_that_a_split_may_try(max_features, at_the_root):
    """One of four predictors tells all, so a root splits on it whenever it is tried."""
    rows, _, random = windows(300)
    rows[["a", "b", "c"]] = random.normal(size=(len(rows), 3))
    rows["at_risk"] = rows["a"] > 0
    forest, _ = grow(rows, ["a", "b", "c"], trees=400, max_depth=1, max_features=max_features)
    predictor = forest.nodes[forest.roots] % 2**32 >> trees.CHILD_BITS
    assert (predictor == 1).mean() == pytest.approx(at_the_root, abs=0.07)


def test_the_outcome_forest_weighs_at_risk_rows_alike_however_many_a_subject_has():
    rows, who, _ = windows(2_000, count=10)
    frail = who % 2 == 0  # at risk in one window of ten, with an outcome of 0
    rows["pseudo"] = np.where(frail, np.where(rows["t"] == who // 2 % 10, 0.0, np.nan), 1.0)
    forest, _ = grow(rows, [], "pseudo", trees=40)
    assert forest.predict(rows).mean() == pytest.approx(10 / 11, abs=0.01)


def test_a_forest_too_large_to_send_is_refused_by_the_task_that_grows_it():
    rows, _, random = windows(300)
    rows["x"], rows["at_risk"] = random.normal(size=len(rows)), random.random(len(rows)) < 0.5
    pool = trees.Pool.of([rows], Predictors(("t", "x"), {}), "at_risk")
    settings = trees.ForestSettings.of(300, trees=8)
    assert len(trees.grow(settings, pool, 0, bytes_a_tree=10_000).trees) == 2
    with pytest.raises(ConfigError, match=r"too large to send.*Lower weights\.trees"):
        trees.grow(settings, pool, 0, bytes_a_tree=100)
