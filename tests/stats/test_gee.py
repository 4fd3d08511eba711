import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from pairgee_spark import DataError
from pairgee_spark.stats import correlation, gee
from pairgee_spark.stats.design import build_design
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.stats.sums import add
from tests import literal

pytestmark = pytest.mark.core
TAU, WINDOWS = 10.0, 5
LINKS = ["identity", "log", "logit"]
STRUCTURES = ["independence", "exchangeable", "ar1", "toeplitz", "unstructured"]


def panel(subjects, complete, seed=0):
    random = np.random.default_rng(seed)
    who = np.repeat(np.arange(subjects), WINDOWS)
    rows = pd.DataFrame({"_subject": who, "t": np.tile(np.arange(WINDOWS, dtype=float), subjects)})
    rows["a"], rows["b"] = (who % 2).astype(float), random.normal(size=len(rows))
    noise = random.normal(size=subjects)[who] * 2 + random.normal(size=len(rows)) * 2.5
    rows["pseudo"], rows["weight"] = 5 + rows["a"] + 0.5 * rows["b"] + noise, 1.0
    assert (rows["pseudo"] < 0).any() and (rows["pseudo"] > TAU).any()
    if complete:
        return rows
    at_risk = random.random(len(rows)) < 0.75
    rows["pseudo"] = rows["pseudo"].where(at_risk)
    rows["weight"] = at_risk * random.uniform(1, 3, len(rows))
    rows["b"] = rows["b"].where(random.random(len(rows)) < 0.9)
    return rows[rows["t"] < random.integers(1, WINDOWS + 3, subjects)[who]]


def solve(rows, formula="a + b", **model):
    parsed = ParsedFormula(formula)
    design = build_design(parsed, {name: name for name in parsed.variables}, None)
    halves = [rows[rows["_subject"] % 2 == side] for side in (0, 1)]
    grid, settings = np.arange(WINDOWS, dtype=float), gee.Settings(TAU, **model)
    robust = "pseudo_augmented" in rows
    return gee.solve(lambda fold: add(*map(fold, halves)), design, grid, settings, robust)


def augmented(rows):
    expected = 5 + rows["a"] + np.sin(np.arange(len(rows)))
    correction = (rows["weight"] * (rows["pseudo"] - expected)).fillna(0)
    return rows.assign(pseudo_augmented=expected + correction)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("link", LINKS)
def test_weights_and_missing_windows_match_dense_matrices(link, structure):
    rows, small_sample = augmented(panel(250, complete=False)), link == "log"
    fits = solve(rows, link=link, correlation=structure, small_sample=small_sample)
    rows = rows.dropna(subset="b").assign(one=1.0, unweighted=lambda r: r["pseudo"].notna() * 1.0)
    for name, y, weight in (
        ("weighted", "pseudo", "weight"),
        ("unweighted", "pseudo", "unweighted"),
        ("doubly_robust", "pseudo_augmented", "one"),
    ):
        subjects = [
            (
                own[["one", "a", "b"]].values,
                own[y].values,
                own[weight].values,
                own["t"].values.astype(int),
            )
            for _, own in rows.groupby("_subject")
        ]
        beta, covariance = literal.gee(subjects, WINDOWS, TAU, link, structure, small_sample)
        assert fits[name].converged
        atol = 4e-7 if name == "doubly_robust" else 1e-7  # the solver stops at 1e-6 standard errors
        np.testing.assert_allclose(fits[name].beta, beta, atol=atol)
        np.testing.assert_allclose(fits[name].covariance, covariance, atol=atol)


def statsmodels_fit(rows, link, structure, **options):
    links, structures = sm.families.links, sm.cov_struct
    family = sm.families.Gaussian(
        {"identity": links.Identity, "log": links.Log, "logit": links.Logit}[link](),
        check_link=False,
    )
    dependence = {
        "independence": structures.Independence(),
        "exchangeable": structures.Exchangeable(),
        "ar1": structures.Autoregressive(grid=True),
        "toeplitz": structures.Stationary(max_lag=WINDOWS - 1, grid=True),
        "unstructured": structures.Unstructured(),
    }[structure]
    y, x = rows["pseudo"] / (TAU if link == "logit" else 1), sm.add_constant(rows[["a", "b"]])
    model = sm.GEE(y, x, rows["_subject"], rows["t"].values.astype(int), family, dependence)
    start = np.array([0.0 if link == "logit" else 1.5, 0, 0])
    return model.fit(start_params=start, ctol=1e-9, maxiter=200, **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("link", LINKS)
def test_complete_data_match_statsmodels(link, structure):
    """Exactly under independence. Otherwise the moment estimators differ, by under 0.02 SE."""
    rows = panel(150, complete=True)
    ours = solve(rows, link=link, correlation=structure)["weighted"]
    theirs = statsmodels_fit(rows, link, structure)
    tolerance = 1e-6 if structure == "independence" else 0.02
    assert (np.abs(ours.beta - theirs.params) / theirs.bse).max() < tolerance
    np.testing.assert_allclose(np.sqrt(np.diag(ours.covariance)), theirs.bse, rtol=tolerance)


@pytest.mark.filterwarnings("ignore")
def test_the_small_sample_correction_matches_statsmodels():
    rows = panel(20, complete=True)
    theirs = statsmodels_fit(rows, "identity", "independence", cov_type="bias_reduced")
    ours = solve(rows, small_sample=True)["weighted"]
    np.testing.assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-8)


def test_a_group_with_no_events_does_not_converge_on_the_logit_scale():
    rows = panel(60, complete=True)
    rows.loc[rows["a"] == 1, "pseudo"] = TAU
    assert not solve(rows, "a", link="logit")["weighted"].converged
    assert solve(rows, "a", link="log")["weighted"].converged


@pytest.mark.parametrize("value", [TAU, 3.0])
def test_a_constant_outcome_is_refused(value):
    with pytest.raises(DataError, match=f"the same outcome, {value:g}, so there is nothing to fit"):
        solve(panel(20, complete=True).assign(pseudo=value))


def test_max_iterations_stops_a_fit_that_needs_more():
    rows = panel(60, complete=False)
    needed = solve(rows, link="log")["weighted"].iterations
    enough, cut = (solve(rows, link="log", max_iterations=n)["weighted"] for n in (needed, 3))
    assert needed > 3 and enough.converged
    assert (cut.converged, cut.iterations) == (False, 3)


def test_shifting_the_rows_not_at_risk_by_the_tipping_point_moves_the_interval_to_zero():
    rows = augmented(panel(400, complete=False)).dropna(subset="b")
    fit = solve(rows)["doubly_robust"]
    x = np.column_stack([np.ones(len(rows)), rows[["a", "b"]]])
    for j, derivative in enumerate(np.linalg.pinv(x)):
        distance = abs(fit.beta[j]) - 1.959964 * np.sqrt(fit.covariance[j, j])
        assert distance > 0
        worst = -np.sign(fit.beta[j] * derivative) * rows["pseudo"].isna()
        shifted = rows["pseudo_augmented"] + distance / fit.reach[j] * worst
        moved = solve(rows.assign(pseudo_augmented=shifted))["doubly_robust"].beta[j]
        assert abs(fit.beta[j]) - abs(moved) == pytest.approx(distance, rel=1e-9)


@pytest.mark.parametrize(("formula", "link"), [("1", "log"), ("a", "logit")])
def test_under_another_link_the_reach_is_the_derivative(formula, link):
    """Both designs are saturated, so the last coefficient's worst direction is known."""
    rows = augmented(panel(200, complete=False))
    fit = solve(rows, formula, link=link)["doubly_robust"]
    worst = rows["pseudo"].isna() * (2 * rows["a"] - 1 if formula == "a" else 1)
    shifted = rows.assign(pseudo_augmented=rows["pseudo_augmented"] + 1e-3 * worst)
    moved = solve(shifted, formula, link=link)["doubly_robust"].beta[-1] - fit.beta[-1]
    assert moved / 1e-3 == pytest.approx(fit.reach[-1], rel=1e-3)


def test_a_window_with_nobody_at_risk_is_left_out_of_the_doubly_robust_fit():
    rows = augmented(panel(100, complete=False))
    rows.loc[rows["t"] == 0, ["pseudo", "weight", "pseudo_augmented"]] = [np.nan, 0, np.nan]
    whole, without = (solve(own)["doubly_robust"] for own in (rows, rows[rows["t"] > 0]))
    for name in ("beta", "covariance", "reach"):
        np.testing.assert_allclose(getattr(whole, name), getattr(without, name))


def test_the_covariance_of_the_two_corrected_fits_difference_is_that_of_their_influences():
    rows = augmented(panel(200, complete=False)).dropna(subset="b")
    x, influences = np.column_stack([np.ones(len(rows)), rows[["a", "b"]]]), []
    for y, weight in ((rows["pseudo"].fillna(0), rows["weight"]), (rows["pseudo_augmented"], 1)):
        wls = sm.WLS(y, x, weights=weight).fit()
        scores = pd.DataFrame(x).mul((weight * wls.resid).to_numpy(), axis=0)
        influences.append(
            scores.groupby(rows["_subject"].values).sum() @ wls.normalized_cov_params.values
        )
    gap = (influences[0] - influences[1]).to_numpy()
    np.testing.assert_allclose(solve(rows)["doubly_robust"].difference_covariance, gap.T @ gap)


def test_the_units_of_a_covariate_do_not_matter():
    rows = panel(60, complete=False)
    usual = solve(rows, link="log")["weighted"]
    scaled = solve(rows.assign(a=rows["a"] * 1e-9, b=rows["b"] * 1e9), link="log")["weighted"]
    np.testing.assert_allclose(scaled.beta * [1, 1e-9, 1e9], usual.beta, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + b + I(1 - a)", r"'I\(1 - a\)' is determined by 'Intercept', 'a'\."),
        ("a + I(0 * b)", r"'I\(0 \* b\)' is always zero"),
    ],
)
def test_a_singular_design_names_its_terms(formula, message):
    with pytest.raises(DataError, match=message):
        solve(panel(20, complete=True), formula)


def test_a_coefficient_that_rests_on_two_subjects_says_so():
    rows = panel(200, complete=True).assign(b=lambda rows: (rows["_subject"] < 2) * 1.0)
    intercept, a, rare = solve(rows)["weighted"].effective_subjects
    assert (intercept, a, rare) == pytest.approx((100, 200, 2), rel=0.05)


def test_a_weight_without_a_pseudo_observation_is_refused():
    with pytest.raises(DataError, match="a weight but no pseudo-observation"):
        solve(panel(20, complete=False).assign(weight=1.0))


def test_too_few_subjects_for_a_sandwich_are_refused():
    with pytest.raises(DataError, match="3 coefficients need more than the 3 subjects"):
        solve(panel(20, complete=True).query("_subject < 3"))


@pytest.mark.parametrize("structure", ["toeplitz", "unstructured"])
def test_an_impossible_correlation_is_repaired(structure):
    impossible = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    matrix, repaired = correlation.estimate(structure, 10 * impossible, np.full((3, 3), 10.0), TAU)
    assert repaired
    assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(0.1)
    np.testing.assert_allclose(np.diag(matrix), 1)


def test_windows_never_seen_together_are_uncorrelated():
    pairs = np.array([[4, 2, 0], [2, 4, 2], [0, 2, 4.0]])
    products = np.array([[4, 1, 0], [1, 4, 1], [0, 1, 4.0]])
    matrix, repaired = correlation.estimate("unstructured", products, pairs, TAU)
    assert matrix.tolist() == [[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]]
    assert not repaired
