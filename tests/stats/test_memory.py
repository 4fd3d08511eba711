import numpy as np
import pytest

from pairgee_spark.stats import memory

pytestmark = pytest.mark.core


def one_subject(onsets, clocks):
    behind = np.searchsorted(onsets, clocks, "right")
    return memory.Histories(clocks, behind, 0 * behind, onsets, np.arange(len(onsets)))


def test_faded_counts_hold_over_thousands_of_half_lives():
    random = np.random.default_rng(0)
    onsets, clocks = (np.sort(random.uniform(0, 3_000, n)) for n in (5_000, 200))
    ages = clocks[:, None] - onsets
    found = memory.clock_and_counts(one_subject(onsets, clocks), 1.0)
    for life, counts in zip(memory.HALF_LIVES, found[:, 2:].T, strict=True):
        expected = ((ages >= 0) * 0.5 ** (np.abs(ages) / life)).sum(axis=1)
        np.testing.assert_allclose(counts, expected, rtol=1e-10)


def test_the_candidates_by_hand():
    """Onsets at 2 and 6 on a clock that reads 8, with τ = 2 and λ = 1/4."""
    counts = memory.clock_and_counts(one_subject(np.array([2.0, 6.0]), np.array([8.0])), 2.0)
    rates = dict(
        zip(
            memory.candidates(2.0),
            *memory.candidate_rates(counts, 2.0, memory.candidates(2.0), 0.25),
            strict=True,
        )
    )
    faded, exposure = 1 / 8 + 1 / 2, (1 - 1 / 16) * 2 / np.log(2)
    assert rates["constant", None] == 0.25
    assert rates["whole", None] == pytest.approx(3 / 12)
    assert rates["shrunk", 2.0] == pytest.approx((faded + 1) / (exposure + 4))
    assert rates["unshrunk", 2.0] == pytest.approx(faded / (exposure + 4))


@pytest.mark.parametrize(
    ("truth", "recent"), [([0.2, 0.3, 0.2, 0, 0], False), ([0.1, 0, 0, 0.6, 0.3], True)]
)
def test_the_mixture_is_where_multiplicative_updates_arrive(truth, recent):
    random = np.random.default_rng(0)
    rates = np.column_stack([np.ones(8_000), random.gamma(0.5, 1, (8_000, 4))])
    time = random.exponential(1 / (rates @ truth))
    onset, exposure = time < 1, np.minimum(time, 1)

    def slowly(x):
        weights, at_onsets, expected = np.ones(x.shape[1]), x[onset], exposure @ x
        for _ in range(5_000):
            weights *= (1 / (at_onsets @ weights)) @ at_onsets / expected
        return weights, np.log(at_onsets @ weights).sum() - expected @ weights

    (weights, best), (_, unfaded) = slowly(rates), slowly(rates[:, :3])
    found = memory.learn_mixture(rates, onset, exposure)
    np.testing.assert_allclose(found.weights, weights, atol=1e-4)
    np.testing.assert_allclose(found.weights, truth, atol=0.06)
    assert found.gain == pytest.approx(best - unfaded, abs=1e-3)
    assert found.recent == recent


def test_candidates_that_are_all_alike_or_all_zero_gain_nothing():
    rates = np.column_stack([np.full((50, 3), 0.2), np.zeros(50)])
    found = memory.learn_mixture(rates, np.arange(50) < 10, np.ones(50))
    assert not found.recent
    assert rates[0] @ found.weights == pytest.approx(10 / 50, rel=1e-4)


def test_a_skewed_but_fixed_frailty_is_not_taken_for_a_memory():
    """Rare onsets with a gamma frailty of shape 1/2, and a year of history at τ = 30 days."""
    random, n = np.random.default_rng(0), 100_000
    rate = random.gamma(0.5, 0.006, n)
    behind = random.poisson(rate * 360)
    first, owner = np.cumsum(behind) - behind, np.repeat(np.arange(n), behind)
    onsets = random.uniform(0, 360, len(owner))
    onsets, rank = onsets[np.lexsort((onsets, owner))], np.arange(len(owner)) - first[owner]
    histories = memory.Histories(np.full(n, 360.0), behind, first, onsets, rank)
    counts, time = memory.clock_and_counts(histories, 30), random.exponential(1 / rate)
    rates = memory.candidate_rates(counts, 30, memory.candidates(30), 0.0028)
    assert not memory.learn_mixture(rates, time < 30, np.minimum(time, 30)).recent
