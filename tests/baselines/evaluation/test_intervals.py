"""Each interval's coverage, by simulation, at the sizes that people use."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import apic_gym
from apic_baselines import Optimum, evaluate, make_policy
from apic_baselines._evaluation.intervals import (
    Estimate,
    adjusted_mean,
    interquartile_mean,
    mean,
    probability_of_improvement,
    share_at_most,
)
from apic_baselines._evaluation.regret import optimum_upper_bound, regret

TRIALS = 2000  # A coverage of 95% is then measured to ±0.5%.
NORMAL, SKEWED = scipy.stats.norm(), scipy.stats.lognorm(0.5)


def coverage(estimates, truth):
    return np.mean([each.low <= truth <= each.high for each in estimates])


def median_width(estimates):
    return np.median([each.high - each.low for each in estimates])


@pytest.mark.parametrize("law", [NORMAL, SKEWED], ids=["normal", "skewed"])
@pytest.mark.parametrize("count", [2, 3, 5, 10, 32])
def test_the_mean_over_seeds_covers(law, count):
    samples = law.rvs((TRIALS, count), random_state=0)
    assert 0.93 < coverage(map(mean, samples), law.mean()) < 0.98


@pytest.mark.parametrize("law", [NORMAL, SKEWED], ids=["normal", "skewed"])
@pytest.mark.parametrize("seeds", [3, 5])
@pytest.mark.parametrize("levels", [[0], [0, 0, 0, 0], [0, 1, 2, 5], [0, 20, 60], [0, 20, 40, 60]])
def test_the_interquartile_mean_covers(law, seeds, levels):
    def scores(*shape):
        return np.c_[levels] + law.rvs((*shape[:-1], len(levels), shape[-1]), random_state=0)

    truth = scipy.stats.trim_mean(scores(100_000).ravel(), 0.25)
    assert coverage(map(interquartile_mean, scores(TRIALS // 2, seeds)), truth) > 0.93


def test_diverged_runs_neither_spoil_nor_inflate_the_interquartile_means_interval():
    """This takes ten seeds, since fewer often show no such run, which no interval can allow for."""

    def scores(*shape):
        rng, shape = np.random.default_rng(0), (*shape[:-1], 8, shape[-1])
        usual = np.c_[1:3:8j] * rng.lognormal(0, 0.05, shape)
        return np.where(rng.random(shape) < 0.05, 1000 * usual, usual)

    estimates = list(map(interquartile_mean, scores(TRIALS // 2, 10)))
    assert coverage(estimates, scipy.stats.trim_mean(scores(100_000).ravel(), 0.25)) > 0.93
    assert np.median([each.high - each.low for each in estimates]) < 1


@pytest.fixture(scope="module", params=["lq", "guide"])
def episodes(request):
    """Real costs and variates. Only some episodes cross the barrier, so they are skewed."""
    policy = make_policy(request.param, "double-well")
    score = evaluate(policy, "double-well", 8192)
    return score.costs, score._variates - score._variates.mean()


@pytest.mark.parametrize("count", [16, 32, 64, 100])
@pytest.mark.slow
def test_costs_and_regrets_cover_on_real_episodes(episodes, count):
    costs, variates = episodes
    draws = np.random.default_rng(0).integers(len(costs), size=(TRIALS, count))
    plain = [mean(costs[i]) for i in draws]
    adjusted = [adjusted_mean(costs[i], variates[i]) for i in draws]
    assert coverage(plain, costs.mean()) > 0.93
    assert coverage(adjusted, costs.mean()) > 0.93
    assert median_width(adjusted) < median_width(plain)


@pytest.mark.parametrize("kind", ["ratio", "difference"])
@pytest.mark.parametrize(("stderr", "bias"), [(0.01, 0.0), (0.0, 0.02), (0.005, -0.02)])
def test_a_regret_covers_when_the_optimum_errs(kind, stderr, bias):
    rng = np.random.default_rng(0)
    costs = map(mean, rng.normal(3, 0.02, (TRIALS, 32)))
    optima = (
        Optimum(value, stderr, True, "", doubt=abs(bias))
        for value in rng.normal(2 + bias, stderr, TRIALS)
    )
    regrets = (regret(cost, best, kind) for cost, best in zip(costs, optima, strict=True))
    assert coverage(regrets, 1.5 if kind == "ratio" else 1) > 0.94


@pytest.mark.parametrize("seeds", [2, 3, 10])
@pytest.mark.parametrize("spread", [0.05, 1.0])
def test_a_ratio_of_positive_costs_stays_positive_and_still_covers(seeds, spread):
    law = scipy.stats.lognorm(spread, loc=1.0)  # No run beats the optimum, which is 1.
    costs = [mean(each) for each in law.rvs((TRIALS, seeds), random_state=0)]
    regrets = [regret(cost, Optimum(1.0, 0.0, True, ""), "ratio") for cost in costs]
    assert all(0 < each.low <= each.value for each in regrets)
    assert coverage(regrets, law.mean()) == coverage(costs, law.mean())
    if seeds < 10 and spread == 1:
        assert min(cost.low for cost in costs) < 0


@pytest.mark.parametrize("seeds", [1, 3, 10])
@pytest.mark.parametrize("shifts", [[0], [0, 0, 0, 0], [2, 2, 3], [-3, 0.5, 4]])
@pytest.mark.parametrize("rival_spread", [1, 0.01])
def test_profiles_and_the_probability_of_improvement_cover(seeds, shifts, rival_spread):
    rng, shape = np.random.default_rng(0), (TRIALS // 4, len(shifts), seeds)
    ours, theirs = rng.normal(0, 1, shape), rng.normal(np.c_[shifts], rival_spread, shape)
    truth = NORMAL.cdf(np.divide(shifts, np.hypot(1, rival_spread))).mean()
    assert coverage(map(probability_of_improvement, ours, theirs), truth) > 0.93
    shares = [share_at_most(each - np.c_[shifts], 0) for each in ours]
    assert coverage(shares, NORMAL.cdf(shifts).mean()) > 0.93


def test_a_share_has_wilsons_interval():
    expected = scipy.stats.binomtest(3, 10).proportion_ci(method="wilsoncc")
    assert share_at_most([range(10)], 2)[:3] == pytest.approx((0.3, *expected))


def test_an_optimum_that_may_be_zero_gives_an_unbounded_ratio():
    found = regret(Estimate(3, 2, 4, 0.5), Optimum(1.0, 0.0, False, "", doubt=np.inf), "ratio")
    assert (found.value, found.low, found.high) == (3, 1, np.inf)


@pytest.mark.parametrize("count", [1, 3, 16, 100])
@pytest.mark.slow
def test_sampling_noise_does_not_disprove_a_true_bound(count):
    task = apic_gym.load_task("double-well")
    score = evaluate(make_policy("guide", task), task, 4000)
    samples = (np.array_split(each, 4000 // count) for each in (score.costs, score._variates))
    assert min(optimum_upper_bound(task, *sample) for sample in zip(*samples, strict=True)) > 8.556


def test_the_interquartile_mean_drops_a_quarter_at_each_end():
    assert interquartile_mean([[1, 2, 3, 1000], [-50, 4, 5, 6]]).value == 3.5


def test_seeds_are_random_but_tasks_are_not():
    assert interquartile_mean([[1, 1], [2, 2], [4, 4], [9, 9]]) == (3, 3, 3, 0)


def test_without_skew_the_interval_is_students():
    assert mean([1.0, 2.0, 3.0]) == pytest.approx((2, -0.48414, 4.48414, 3**-0.5), abs=1e-5)


def test_one_sample_gives_no_interval():
    assert mean([2.0]) == interquartile_mean([[2.0]]) == (2, -np.inf, np.inf, np.inf)


@given(st.lists(st.integers(-99, 99), min_size=2, max_size=6), st.sampled_from([1e-9, 1e6]))
def test_an_interval_holds_its_value_in_any_units(scores, unit):
    estimate = mean(scores)
    assert estimate.low <= estimate.value <= estimate.high
    np.testing.assert_allclose(
        np.divide(mean(np.multiply(scores, unit)), unit), estimate, atol=1e-4
    )
