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


@pytest.mark.parametrize("k", [0.3, 0.6, 0.9])
def test_the_stated_error_covers_a_pareto_tail(k):
    actions = -np.random.default_rng(0).exponential(k, (400, 16384)) - np.log1p(-k)  # F = 0.
    values, stderrs, shortfalls = estimate(actions, 1.0)
    assert np.mean(np.abs(values) <= 3 * stderrs + shortfalls) > 0.97


def test_even_weights_leave_next_to_no_doubt():
    actions = np.random.default_rng(0).normal(0, 0.3, (1, 4096))
    assert estimate(actions, 1.0).shortfalls < 0.002


def test_a_route_that_one_attempt_lacks_stands_for_another_that_both_do():
    actions = np.zeros((1, 1000))
    assert unconfirmed(actions, actions - 1, 2.0) == 0
    half = np.where(np.arange(1000) % 2, -50.0, actions)
    assert unconfirmed(actions, half, 2.0) == pytest.approx(np.log(2) / 2)
    assert unconfirmed(actions, actions - 50, 2.0) > 10
