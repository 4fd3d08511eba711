import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from pairgee_spark import ConfigError
from pairgee_spark.stats.inference import Estimates

pytestmark = pytest.mark.core


@pytest.fixture(params=[False, True], ids=["normal", "student"])
def pair(request):
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        {"y": random.normal(size=30), "x": random.normal(size=30), "g": list("abc") * 10}
    )
    theirs = smf.ols("y ~ C(g) + x", data).fit(cov_type="HC0", use_t=request.param)
    terms = {"Intercept": [0], "C(g)": [1, 2], "x": [3]}
    parts = (tuple(theirs.params.index), theirs.params.values, theirs.cov_params().values, terms)
    return Estimates(*parts, 26 if request.param else None), theirs


def test_tables_match_statsmodels(pair):
    ours, theirs = pair
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name))
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1))
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params())
    joint = theirs.wald_test(np.eye(4)[1:3], scalar=True)
    assert ours.wald_tests().loc["C(g)", "p_value"] == pytest.approx(float(joint.pvalue))


@pytest.mark.parametrize(
    "contrast",
    ["C(g)[T.c] - C(g)[T.b] + 2 * x", {"C(g)[T.c]": 1, "C(g)[T.b]": -1, "x": 2}, [0, -1, 1, 2]],
)
def test_contrasts_match_statsmodels(pair, contrast):
    ours, theirs = pair
    expected = theirs.t_test([0, -1, 1, 2]).summary_frame().values
    columns = ["estimate", "std_error", "statistic", "p_value", "ci_low", "ci_high"]
    np.testing.assert_allclose(ours.contrast(contrast)[columns], expected)


def test_an_equation_is_tested_against_its_right_side(pair):
    ours, theirs = pair
    assert ours.contrast("x = 1")["p_value"][0] == pytest.approx(
        float(theirs.t_test("x = 1").pvalue)
    )


@pytest.mark.parametrize("contrast", ["xx - Intercept", {"xx": 1}, [1, 0], "x * x"])
def test_a_bad_contrast_is_a_clear_error(pair, contrast):
    with pytest.raises(ConfigError, match="Cannot read the contrast"):
        pair[0].contrast(contrast)


@pytest.mark.core
@pytest.mark.parametrize("df", [None, 12])
def test_statsmodels_draws_the_same_inference_from_to_statsmodels(df):
    from statsmodels.iolib.summary2 import summary_col

    covariance = np.array([[0.5, 0.1, 0.0], [0.1, 0.3, -0.1], [0.0, -0.1, 0.2]])
    names, terms = ("Intercept", "w[T.a]", "w[T.b]"), {"1": [0], "w": [1, 2]}
    fit = Estimates(names, np.array([2.0, 0.7, -0.4]), covariance, terms, df, rows=99)
    theirs = fit.to_statsmodels()
    assert (tuple(theirs.params.index), theirs.nobs) == (names, 99)
    np.testing.assert_allclose(theirs.pvalues, fit.pvalues)
    np.testing.assert_allclose(theirs.conf_int(0.1), fit.conf_int(0.1))
    contrast = theirs.t_test("w[T.a] = w[T.b]")
    assert contrast.pvalue == pytest.approx(fit.contrast([0, 1, -1])["p_value"][0])
    joint = theirs.wald_test(np.eye(3)[1:], scalar=True)
    assert joint.pvalue == pytest.approx(fit.wald_tests().loc["w", "p_value"])
    assert "0.7000" in summary_col([theirs], stars=True).as_latex()
    assert "0.7000" in theirs.summary().as_latex()
