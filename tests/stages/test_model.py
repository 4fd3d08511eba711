import formulaic
import numpy as np
import pandas as pd
import pytest

from pairgee_spark import ConfigError, DataError
from pairgee_spark.records.cohort import Covariate
from pairgee_spark.stages.design import fix_design
from pairgee_spark.stats import design
from pairgee_spark.stats.formula import ParsedFormula


@pytest.fixture(scope="module")
def rows():
    random, n = np.random.default_rng(0), 3_000
    site = random.choice(["b", "c", "d"], n).astype(object)
    site[-1] = "a"  # the reference level, in a single batch
    return pd.DataFrame(
        {
            "subject_id": np.arange(n) // 3,
            "t": np.arange(n) % 3 * 30.0,
            "age": np.sort(random.uniform(20, 90, n)),
            "site": site,
            "center": random.integers(1, 4, n).astype(float),
        }
    )


def fixed(spark, rows, formula, covariates=()):
    parsed = ParsedFormula(formula)
    columns = {name: name.replace("age.at entry", "age") for name in parsed.variables}
    windows = spark.createDataFrame(rows).repartition(3)
    return fix_design(windows, parsed, columns, len(rows), covariates)


@pytest.mark.core
def test_levels_and_transforms_are_the_whole_cohorts(spark, rows):
    formula = "site * scale(log(age)) + bs(age, df=4) + C(center) + C(t >= 30)"
    formula += " + standardize(`age.at entry`):t"
    expected = formulaic.model_matrix(formula, rows.assign(**{"age.at entry": rows["age"]}))
    found = fixed(spark, rows, formula)
    assert found.names == tuple(name.replace(".0]", "]") for name in expected.columns)
    batches = [found.matrix(rows[first : first + 500]) for first in range(0, len(rows), 500)]
    np.testing.assert_allclose(np.vstack(batches), expected, atol=1e-10)


@pytest.mark.core
def test_a_declared_order_reaches_the_survey_and_the_design(spark, rows):
    site = Covariate("site", "site", True, order=("d", "unused", "a", "c", "b"), ordered=True)
    found = fixed(spark, rows, "site + I(site > 'a'):t + cut(age, c(0, 50, Inf))", [site])
    assert found.names[1:4] == ("site[T.a]", "site[T.c]", "site[T.b]")
    expected = [rows["age"] > 50, rows["site"].isin(["c", "b"]) * rows["t"]]
    np.testing.assert_array_equal(found.matrix(rows)[:, 4:].T, expected)


def test_scaling_is_exact_and_splines_cover_the_range_when_sampled(spark, rows, monkeypatch):
    monkeypatch.setattr(design, "SAMPLE_ROWS", 100)
    formula = "scale(age) + scale(t, center=10) + site + bs(age, df=3)"
    expected = formulaic.model_matrix(formula, rows)
    np.testing.assert_allclose(fixed(spark, rows, formula).matrix(rows), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(age - age.iloc[0])", "depends on other rows"),
        ("C(age)", r"more than 1,000 columns \('age' has that many levels\)"),
        ("C(age // 0.1):C(age % 1 // 0.01):site", "more than 1,000 columns"),
        ("log(site)", "cannot be evaluated"),
        ("C(site, levels=['a', 'b'])", "not among the levels"),
        ("log(t)", r"'log\(t\)' is not finite"),
    ],
)
def test_a_formula_that_cannot_be_trusted_is_refused(spark, rows, formula, message):
    with pytest.raises(DataError, match=message):
        fixed(spark, rows, formula).matrix(rows)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "right-hand side"),
        ("x + (", "cannot read"),
        ("bs(scale(x))", "inside another"),
        ("0", "no terms"),
        ("I(age > age.mean() + 2 * age.std())", r"mean\(\) depends on other rows"),
        ("C(age > np.median(age))", r"median\(\) depends on other rows"),
    ],
)
def test_a_malformed_formula_is_refused(formula, message):
    with pytest.raises(ConfigError, match=message):
        ParsedFormula(formula).probes(())


def test_variables_are_found_inside_calls_and_backticks():
    formula = "C(center, contr.treatment(2)) + np.log(`a b` + c):Q('d.e') + `f.g` + scale"
    assert set(ParsedFormula(formula).variables) == {"center", "a b", "c", "d.e", "f.g", "scale"}
    formula = "C(Treatment, Sum) + I((Diff > np.pi).astype(int))"
    assert ParsedFormula(formula).variables == ("Treatment", "Diff")
