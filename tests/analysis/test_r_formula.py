"""A formula in R's syntax, on ranked categories, from the fit to a stored run's predictions."""

import pandas as pd
import pytest

import pairgee_spark
from tests.cohorts import ROOT

CASE = ROOT / "tests/cases/misreads/categorical-order"


@pytest.mark.slow
def test_it_fits_as_prepared_columns_do_and_predicts_alike_once_loaded(spark, tmp_path):
    subjects, episodes = (pd.read_csv(CASE / f"{name}.csv") for name in ("subjects", "episodes"))
    subjects["dose"] = pd.Categorical(subjects["dose"], ["none", "low", "high"], ordered=True)
    subjects = subjects.assign(
        low=subjects["dose"] == "low",
        high=subjects["dose"] == "high",
        squared=subjects["age"] ** 2,
        both=(subjects["dose"] != "none") & (subjects["age"] > 50),
    )
    keys = {"tau": 30, "until": 90, "episode_end": "stop", "weights": {"method": "none"}}
    typed, prepared = (
        pairgee_spark.fit(
            subjects, episodes, formula=formula, output=tmp_path / name, spark=spark, **keys
        )
        for name, formula in (
            ("typed", "factor(trt) + dose + I(age^2) + I(dose >= 'low' & age > 50)"),
            ("prepared", "trt + low + high + squared + both"),
        )
    )
    assert typed.params.tolist() == pytest.approx(prepared.params.tolist())
    loaded = pairgee_spark.load(tmp_path / "typed", spark=spark)
    assert "dose[T.high]" in loaded.summary()
    predicted = loaded.predict({"trt": 1, "dose": "high", "age": 60})["estimate"][0]
    assert predicted == pytest.approx(prepared.params @ [1, 1, 0, 1, 3600, 1])
    means = loaded.standardize("dose", ["none", "high"])
    pd.testing.assert_frame_equal(means, typed.standardize("dose", ["none", "high"]))
