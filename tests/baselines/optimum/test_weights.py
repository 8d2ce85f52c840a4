"""What a sample says of its own error, against weights whose mean is known."""

import numpy as np
import pytest

from apic_baselines._optimum.methods.sampling.weights import (
    effective_sample_sizes,
    estimate,
    missed_routes_bias,
    pareto_k,
)


@pytest.mark.parametrize("paths", [256, 16384])
@pytest.mark.parametrize("spread", [0.1, 1, 2, 4, 8, 30])
def test_the_stated_error_covers_log_normal_weights_however_uneven(spread, paths):
    path_costs = np.random.default_rng(0).normal(spread**2 / 2, spread, (400, paths))  # F = 0.
    values, stderrs, tail_biases = estimate(path_costs, 1.0)
    assert np.mean(np.abs(values) <= 3 * stderrs + tail_biases) > 0.97


@pytest.mark.parametrize(("k", "least"), [(0.3, 0.97), (0.6, 0.97), (0.9, 0.8)])
def test_the_stated_error_covers_a_pareto_tail(k, least):
    """A tail that barely has a mean is covered less often, as the manual says."""
    path_costs = -np.random.default_rng(0).exponential(k, (400, 16384)) - np.log1p(-k)  # F = 0.
    values, stderrs, tail_biases = estimate(path_costs, 1.0)
    assert np.mean(np.abs(values) <= 3 * stderrs + tail_biases) > least


def test_even_weights_leave_next_to_no_doubt():
    path_costs = np.random.default_rng(0).normal(0, 0.3, (1, 4096))
    assert estimate(path_costs, 1.0).tail_biases < 0.002


@pytest.mark.parametrize(
    ("first", "second", "worse", "nats"),
    [
        ("ab", "ab", 0, 0),
        ("ab", "a", 0, np.log(2)),
        ("a", "b", 0, 5 * np.log(2)),
        ("a", "b", 30, 30),
    ],
    ids=["agreed", "one lacks a route", "equal but disjoint", "one is far above"],
)
def test_what_two_attempts_do_not_share_is_in_doubt(first, second, worse, nats):
    routes = np.resize(["a", "b"], (1, 1000))
    path_costs = np.where(routes == "a", 0.0, worse)
    by_attempt = [np.where(np.isin(routes, [*own]), path_costs, -100) for own in (first, second)]
    assert missed_routes_bias(path_costs, np.array(by_attempt), 1.0, 5) == pytest.approx(
        nats, abs=1e-3
    )


@pytest.mark.parametrize("k", [0.2, 0.5, 0.9])
def test_the_pareto_k_is_that_of_the_weights(k):
    path_costs = -np.random.default_rng(0).exponential(k / 2, (100, 4096))
    assert pareto_k(path_costs, 2.0).mean() == pytest.approx(k, rel=0.03)  # 4 standard errors.


def test_the_effective_sample_size_counts_the_paths_that_share_the_weight():
    path_costs = np.array([[5.0, 5.0, 5.0, np.inf], [0.0, 99.0, 99.0, 99.0]])
    np.testing.assert_allclose(effective_sample_sizes(path_costs, 1.0), [3, 1])
