"""A task is taken for simpler than it looks only if it is."""

import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym
from apic_baselines._optimum.methods.blocks.splitting import split
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.probes import draw_probes
from apic_baselines._optimum.settings import DEFAULTS
from bound import lower_bound


def pair(potential, **changes):
    arguments = {"terminal_cost": apic_gym.Target(), "diffusion": 0.1, "horizon": 1.0, "dt": 0.05}
    return apic_gym.Task(potential=potential, start=[[-1.0], [2.0]], **arguments | changes)


def probed(task):
    model, rng = Model(task), np.random.default_rng(0)
    return model, draw_probes(model, rng), rng, DEFAULTS.blocks


def test_particles_on_one_landscape_are_copies_of_one_block():
    (block,) = split(*probed(apic_gym.load_task("ridges"))).blocks
    assert block.model.task.shape == (1, 2)
    assert len(block.axes) == 5


def test_an_interaction_of_short_range_keeps_particles_together():
    def potential(x):
        return jnp.sum(x**4) + jnp.maximum(0.01 - (x[0, 0] - x[1, 0]) ** 2, 0) ** 2 * 1e4

    assert split(*probed(pair(potential))) is None


def test_a_small_bump_is_not_quadratic():
    parts = apic_gym.HarmonicTrap() + apic_gym.Bumps([[0.5]], 0.01, 0.1)
    for potential in parts, lambda x: parts(x):  # A plain function declares nothing.
        with pytest.raises(ValueError, match="needs linear dynamics"):
            lower_bound(pair(potential), method="closed-form")


def test_a_cost_without_a_lower_bound_is_refused():
    with pytest.raises(ValueError, match="no lower bound"):
        lower_bound(pair(None, terminal_cost=lambda x: -10 * jnp.sum(x**2)))


def test_without_noise_the_method_admits_that_it_is_no_proof():
    best = lower_bound("barrier")
    assert best.reliable
    assert "no proof" in best.method
