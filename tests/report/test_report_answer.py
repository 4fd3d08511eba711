import math

import pytest

from pairgee_spark.report.answer import findings, meaning, question
from pairgee_spark.report.methods import methods
from tests.report.report_document import document, estimate, with_wards

ONE = {"1": {"Intercept": 25.0}}


@pytest.mark.parametrize(
    ("model", "value", "expected"),
    [
        ({}, 0.5, "0.50 more event-free days in the next 28 (95% interval 0.30 to 0.70 more)."),
        ({}, -0.5, "0.50 fewer event-free days in the next 28 (95% interval 0.30 to 0.70 fewer)."),
        ({}, 0.1, "0.10 fewer to 0.30 more). The data are also compatible with no difference."),
        ({"outcome": "recovery"}, 0.5, "0.50 more days until recovery in the next 28"),
        ({"death": "event"}, 0.5, "0.50 more event-free days alive in the next 28"),
        ({"link": "log"}, math.log(2), "2.00 times as many event-free days in the next 28"),
        ({"link": "log"}, math.log(2), "(95% interval 1.64 to 2.44)"),
        ({"link": "log"}, 900, "too extreme to state"),
        ({"link": "logit"}, -0.5, "with fewer event-free days in the next 28: -0.50 on the logit"),
    ],
)
def test_a_coefficient_is_worded_for_its_link_and_outcome(model, value, expected):
    (sentence,) = findings(document(terms={**ONE, "trt": {"trt": value}}, **model))
    assert sentence.startswith("trt higher by 1 goes with ")
    assert expected in sentence


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({}, "More means longer without an episode."),
        (
            {"outcome": "recovery"},
            "until the episode ends, up to 28. More means a slower recovery.",
        ),
        ({"death": "censor"}, "Follow-up stops at death"),
        ({"death": "event"}, "A death ends the count"),
        ({"death": "competing"}, "never has the episode and counts as the full 28 days"),
        ({"death": "competing", "outcome": "recovery"}, "never recovers and counts as the full"),
    ],
)
def test_the_meaning_follows_the_outcome_and_the_death_rule(model, expected):
    assert expected in meaning(document(**model))


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("trt * age", {**ONE, "trt": {"trt": 1}, "age": {"age": 1}, "trt:age": {"trt:age": 1}}),
        ("age + I(age ** 2)", {**ONE, "age": {"age": 1}, "I(age ** 2)": {"I(age ** 2)": 1}}),
        ("t + log(window_start)", {**ONE, "t": {"t": 1}, "log(window_start)": {"log": 1}}),
        ("scale(age)", {**ONE, "scale(age)": {"scale(age)": 1}}),
        ("bs(age, df=3)", {**ONE, "bs(age, df=3)": {f"bs(age, df=3)[{i}]": 1 for i in (1, 2, 3)}}),
        ("C(ward, Sum)", {**ONE, "C(ward, Sum)": {"C(ward, Sum)[S.a]": 1}}),
        ("C(age > 60)", {**ONE, "C(age > 60)": {"C(age > 60)[T.True]": 1}}),
        ("0 + ward", {"ward": {"ward[a]": 1, "ward[b]": 1}}),
        ("0 + age", {"age": {"age": 1}}),
    ],
)
def test_other_coefficients_are_not_worded_as_differences(formula, terms):
    (sentence,) = findings(document(formula, terms))
    assert "cannot be read one at a time" in sentence


def test_a_plain_term_beside_an_interaction_is_still_worded():
    terms = {**ONE, "my dose": {"my dose": 0.5}, "trt:age": {"trt:age": 1}}
    worded, unworded = findings(document("`my dose` + trt:age", terms))
    assert worded.startswith("my dose higher by 1 goes with 0.50 more")
    assert unworded.startswith("The coefficients of trt:age cannot")


def test_categories_name_their_reference_or_are_summed_up():
    assert findings(with_wards(["a"]))[0].startswith("ward = a, against base, goes with 0.50 more")
    assert findings(with_wards(list("abcdefg"))) == [
        "ward has 8 categories, compared in the table below. "
        "The test that all are alike gives p = 0.250."
    ]


def test_a_standardised_difference_is_in_days_under_any_link():
    source = document(link="logit")
    about = {"fit": "weighted", "variable": "trt"}
    source["effects"]["standardized"] = [
        {**estimate(mean), **about, "value": value, "reference": reference}
        for mean, value, reference in ((20, 0, None), (23, 1, None), (3, 1, 0))
    ]
    assert findings(source) == [
        "trt = 1, against 0, goes with 3.00 more event-free days in the next 28 (95% interval 2.80 "
        "to 3.20 more). Averaged over the cohort, that is 23.00 against 20.00 days."
    ]


@pytest.mark.parametrize(("link", "value"), [("identity", 14), ("log", math.log(14)), ("logit", 0)])
def test_an_intercept_alone_is_the_mean(link, value):
    source = document("1", {"1": {"Intercept": value}}, link=link)
    assert question(source) == "How many event-free days in the next 28, on average?"
    assert findings(source)[0].startswith("On average, 14.0")


def test_the_methods_follow_the_settings():
    source = document(death="competing", strata=["ward"], link="log")
    source["config"]["episodes"].update(washout=6, merge_gap=1)
    text = " ".join(methods(source))
    for expected in (
        "Loe, Murray and Wu 2025",
        "a washout of 6 days",
        "at most 1 day apart",
        "Windows of 28 days started every 28 days, from time zero to 56 days",
        "Aalen-Johansen",
        "each level of ward",
        "500 trees",
        "the log link",
        "treat the weights and the pseudo-observations as known",
    ):
        assert expected in text
