"""The exploration noise of the compiled learners, and what they infer about its cost."""

import jax
import numpy as np
import pytest

from apic_baselines._agents.compiled.env import Experience
from apic_baselines._agents.compiled.exploration import Exploration, antithetic_noise

PRICE, DECISIONS, EPISODES = 0.002, 25, 256


def after_rounds(terminal_cost):
    """Explore around the action (1, 1), whose work is 0.1, and return the estimates."""
    exploration, after = Exploration(), jax.jit(Exploration.after)
    for seed in range(40):
        noise = np.random.default_rng(seed).standard_normal((DECISIONS, EPISODES, 2), np.float32)
        costs = PRICE * np.sum((1 + noise) ** 2, -1)
        costs[-1] += terminal_cost
        seen = Experience(None, None, costs, np.ones(costs.shape, bool), None)
        exploration = after(exploration, seen, noise)
    return exploration


def test_the_price_of_noise_and_the_cost_without_it_are_recovered():
    exploration = after_rounds(0.15)
    assert exploration.cost_of(np.ones(1)) == pytest.approx(PRICE, rel=0.02)
    assert exploration.policy_cost == pytest.approx(0.25, rel=0.02)


@pytest.mark.parametrize(
    ("terminal_cost", "factor"), [(0.15, 0.5), (-0.35, 0.5), (-0.1, 0.2), (30.0, 1.0)]
)
def test_the_variance_follows_the_size_of_the_cost_within_bounds(terminal_cost, factor):
    sizes = after_rounds(terminal_cost).size(4.0, 1.0, np.array([0, 0.5, 1]))
    np.testing.assert_allclose(sizes, factor * np.array([4, 2, 1]), rtol=0.02)


@pytest.mark.parametrize("episodes", [1, 7, 8])
def test_antithetic_noise_is_standard_normal_in_opposite_pairs(episodes):
    noise = np.asarray(antithetic_noise(jax.random.key(0), 2000, episodes, 3))
    assert noise.shape == (2000, episodes, 3)
    assert noise.std() == pytest.approx(1, abs=0.03)
    pairs = episodes // 2
    np.testing.assert_array_equal(noise[:, :pairs], -noise[:, episodes - pairs :])
