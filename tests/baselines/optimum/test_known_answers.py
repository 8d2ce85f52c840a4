"""Closed forms and published values."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import apic_gym
from bound import lower_bound


@pytest.mark.slow
@given(
    stiffness=st.floats(0.1, 1000),
    weight=st.floats(0.01, 10),
    diffusion=st.sampled_from([0.0, 1e-6, 1e-2, 1.0]),
    offset=st.floats(0.1, 3),
)
def test_a_flat_landscape_has_the_textbook_optimum(stiffness, weight, diffusion, offset):
    task = apic_gym.Task(
        terminal_cost=apic_gym.Target([1.0, -2.0], stiffness / 2),
        start=np.tile([1.0 + offset, -2.0], (3, 1)),
        diffusion=diffusion,
        control_weight=weight,
        horizon=2.0,
        dt=0.1,
    )
    travel = stiffness * weight * 3 * offset**2 / (2 * (weight + 2 * stiffness))
    jitter = 6 * weight * diffusion * np.log1p(2 * stiffness / weight)
    best = lower_bound(task)
    assert best.reliable
    assert best.method == "closed form"
    assert best.value == pytest.approx(travel + jitter, rel=1e-3)


def test_the_noise_free_example_costs_25_thirds():
    task = apic_gym.Task(
        terminal_cost=lambda x: jnp.sum((x - 5) ** 2) / 2,
        start=[[0.0]],
        diffusion=0.0,
        control_weight=2.0,
        horizon=1.0,
        dt=0.01,
    )
    assert lower_bound(task).value == pytest.approx(25 / 3, rel=1e-5)


def test_the_double_well_of_nusken_and_richter():
    best = lower_bound("double-well")
    assert best.reliable
    assert best.value == pytest.approx(8.556, abs=1e-3)


@pytest.mark.slow
def test_the_hundred_dimensions_of_han_jentzen_and_e():
    # Without a landscape or a running cost, F is the same for every dt.
    task = apic_gym.Task(
        terminal_cost=lambda x: jnp.log((1 + jnp.sum(x**2)) / 2),
        start=np.zeros((1, 100)),
        diffusion=1.0,
        control_weight=0.5,
        horizon=1.0,
        dt=0.25,
    )
    best = lower_bound(task)
    assert best.reliable
    assert best.value == pytest.approx(4.5902, abs=0.004)  # No control at all costs 4.6002.


def test_a_repelling_trap_with_a_running_cost():
    task = apic_gym.Task(
        potential=lambda x: -0.1 * jnp.sum(x**2),
        running_cost=lambda x: 0.2 * jnp.sum(x**2),
        terminal_cost=lambda x: 0.1 * jnp.sum(x**2),
        start=[[0.4, 0.6]],
        diffusion=0.5,
        horizon=1.0,
        dt=0.01,
    )
    assert lower_bound(task).value == pytest.approx(0.5554, abs=1e-4)


@pytest.mark.slow
def test_springs_do_not_matter_to_a_target_on_the_centre_of_mass():
    # The centre of mass times √5 is a free particle with a = 10. The start's variance is side²/12.
    squares = 5 * 2 * 0.4**2 + 2 * 0.05**2 / 12
    exact = 10 * squares / (2 * (1 + 10 * 3)) + 2 * 0.01 * np.log(1 + 10 * 3)
    best = lower_bound("flat-stiff")
    assert best.reliable
    assert best.value == pytest.approx(exact, abs=4 * best.stderr)
    assert 0 < best.stderr < 1e-3 * exact
