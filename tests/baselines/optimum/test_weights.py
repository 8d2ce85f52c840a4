"""What a sample says of its own error, against weights whose mean is known."""

import numpy as np
import pytest

from apic_baselines._optimum.methods.sampling.weights import estimate, unconfirmed


@pytest.mark.parametrize("paths", [256, 16384])
@pytest.mark.parametrize("spread", [0.1, 1, 2, 4, 8, 30])
def test_the_stated_error_covers_log_normal_weights_however_uneven(spread, paths):
    actions = np.random.default_rng(0).normal(spread**2 / 2, spread, (400, paths))  # F = 0.
    values, stderrs, shortfalls = estimate(actions, 1.0)
    assert np.mean(np.abs(values) <= 3 * stderrs + shortfalls) > 0.97


@pytest.mark.parametrize(("k", "least"), [(0.3, 0.97), (0.6, 0.97), (0.9, 0.8)])
def test_the_stated_error_covers_a_pareto_tail(k, least):
    """A tail that barely has a mean is covered less often, as the manual says."""
    actions = -np.random.default_rng(0).exponential(k, (400, 16384)) - np.log1p(-k)  # F = 0.
    values, stderrs, shortfalls = estimate(actions, 1.0)
    assert np.mean(np.abs(values) <= 3 * stderrs + shortfalls) > least


def test_even_weights_leave_next_to_no_doubt():
    actions = np.random.default_rng(0).normal(0, 0.3, (1, 4096))
    assert estimate(actions, 1.0).shortfalls < 0.002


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
    actions = np.where(routes == "a", 0.0, worse)
    by_attempt = [np.where(np.isin(routes, [*own]), actions, -100) for own in (first, second)]
    assert unconfirmed(actions, np.array(by_attempt), 1.0, 5) == pytest.approx(nats, abs=1e-3)
