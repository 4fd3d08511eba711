import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.metrics import roc_auc_score

from pairgee_spark.config.analysis import Weights
from pairgee_spark.spark.blocks import LocalBlocks
from pairgee_spark.stages import weights
from pairgee_spark.stats.predictors import Predictors
from pairgee_spark.stats.trees import random_windows
from pairgee_spark.transforms import add_weights


def scored(spark, rows, partitions, predictors, **settings):
    frame = spark.createDataFrame(rows).repartition(partitions)
    found = add_weights(frame, predictors, **settings).toPandas()
    return found.astype({"subject_id": int}).sort_values(["subject_id", "t"], ignore_index=True)


@pytest.mark.parametrize("large", [pytest.param(False, marks=pytest.mark.core), True])
def test_weights_depend_on_the_data_and_the_seed_alone(spark, monkeypatch, large):
    settings = {"trees": 24, "min_probability": 0.3}
    if large:  # several pools, some subjects in none, and only some windows of each subject
        settings["max_subjects"] = 500
        monkeypatch.setattr(weights, "POOL_CELLS", 12_000)
    n, random = 10_000 if large else 600, np.random.default_rng(0)
    rows = pd.DataFrame({"subject_id": np.repeat(np.arange(n), 4), "t": np.tile([0.0, 1, 2, 3], n)})
    rows["x"], rows["site"] = random.random(4 * n), random.choice(list("abcde"), 4 * n)
    rows["at_risk"] = ((random.random(4 * n) < rows["x"]) | (rows["t"] == 0)).astype(int)

    first = scored(spark, rows, 1, ["x", "site"], **settings)
    shuffled = rows.sample(frac=1, random_state=1).astype({"subject_id": str})
    second = scored(spark, shuffled, 5, ["site", "x"], **settings)
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    assert (first.query("t == 0")["probability"] == 1).all()
    assert np.corrcoef(first.query("t > 0")[["x", "probability"]].T)[0, 1] > 0.9
    np.testing.assert_allclose(first["weight"], first["at_risk"] / first["probability"].clip(0.3))
    if not large:
        reseeded = scored(spark, rows, 1, ["x", "site"], seed=1, **settings)
        assert not reseeded["weight"].equals(first["weight"])


def test_a_predictor_unique_to_each_subject_cannot_reveal_a_coin_toss(spark):
    who = np.repeat(np.arange(1_000), 8)
    rows = pd.DataFrame(
        {"subject_id": who, "t": np.tile(np.arange(8.0), 1_000), "unique": who * 1.0}
    )
    rows["at_risk"] = np.random.default_rng(0).integers(2, size=1_000)[who]
    found = scored(spark, rows, 2, ["unique"], trees=40, min_leaf=1, max_depth=40)
    assert roc_auc_score(found["at_risk"], found["probability"]) == pytest.approx(0.5, abs=0.06)


def local(rows, **settings):
    blocks, predictors = LocalBlocks([pa.Table.from_pandas(rows)]), Predictors(("t", "x"), {})
    shares, subjects = rows.groupby("t")["at_risk"].mean(), rows["_subject"].nunique()
    forests = weights.grow_forests(blocks, Weights(**settings), predictors, shares, subjects)
    return weights.with_weights(blocks, forests, 0.01).tables[0].to_pandas()


@pytest.fixture
def all_begin_in_hospital():
    n, random = 300, np.random.default_rng(0)
    rows = pd.DataFrame({"_subject": np.repeat(np.arange(n), 4), "t": np.tile(np.arange(4.0), n)})
    rows["x"] = random.random(4 * n)
    rows["at_risk"] = ((random.random(4 * n) < 0.3 + 0.6 * rows["x"]) & (rows["t"] > 0)) * 1
    return rows.assign(
        pseudo=(rows["x"] + random.normal(0, 0.1, 4 * n)).where(rows["at_risk"] == 1)
    )


def test_a_window_with_nobody_at_risk_changes_no_other_windows_weight(all_begin_in_hospital):
    found = local(all_begin_in_hospital, trees=40)
    without = local(all_begin_in_hospital.query("t > 0").reset_index(drop=True), trees=40)
    pd.testing.assert_frame_equal(found.query("t > 0").reset_index(drop=True), without)
    first = found.query("t == 0")
    assert not first[["probability", "weight"]].any(axis=None)
    assert first["pseudo_augmented"].isna().all()


def test_the_second_forest_scores_every_row_and_leaves_the_weights_alone(all_begin_in_hospital):
    rows = local(all_begin_in_hospital, trees=40).query("t > 0")
    away, at_risk = (rows[rows["at_risk"] == state] for state in (0, 1))
    assert np.abs(away["pseudo_expected"] - away["x"]).mean() < 0.06
    np.testing.assert_array_equal(away["pseudo_augmented"], away["pseudo_expected"])
    weight, expected = at_risk["weight"], at_risk["pseudo_expected"]
    both = weight * at_risk["pseudo"] + (1 - weight) * expected
    np.testing.assert_allclose(at_risk["pseudo_augmented"], both)
    alone = local(all_begin_in_hospital, trees=40, outcome_trees=0).query("t > 0")
    pd.testing.assert_frame_equal(alone, rows.drop(columns=list(weights.AUGMENTED)))


def test_a_large_pool_keeps_the_windows_with_the_lowest_xxhash64(spark):
    subject = np.repeat(np.random.default_rng(0).integers(-(2**63), 2**63 - 1, 50), 9)
    rows = pd.DataFrame({"row": range(450), "subject": subject, "t": np.tile(np.arange(9) / 4, 50)})
    hashed = spark.createDataFrame(rows).selectExpr("*", "xxhash64(subject, t) AS hash").toPandas()
    expected = hashed.sort_values("hash").groupby("subject").head(3)["row"]
    assert random_windows(subject, rows["t"].to_numpy(), 3).tolist() == sorted(expected)
