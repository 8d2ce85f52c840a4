"""The contract that every controller's `predict` must meet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym
from apic_baselines import POLICIES, make_policy

TASK = apic_gym.Task(
    potential=apic_gym.HarmonicTrap(),
    terminal_cost=apic_gym.Target(1.0),
    start=[[0.0], [0.5]],
    diffusion=0.1,
    horizon=1.0,
    dt=0.1,
)
BATCH = np.array([[0.0, 0.5, 0.0], [0.3, 0.2, 0.9], [0.1, 0.9, 0.4]], np.float32)


@pytest.mark.parametrize("name", POLICIES)
def test_a_batch_at_different_steps_gets_the_actions_of_its_rows(name):
    policy = make_policy(name, TASK)
    together, state = policy.predict(BATCH)
    assert (together.dtype, together.shape, state) == (np.float32, (3, 2), None)
    alone = [policy.predict(row)[0] for row in BATCH[::-1]][::-1]
    np.testing.assert_allclose(together, alone, atol=1e-5)


def test_double_precision_in_the_host_changes_nothing():
    task = TASK.replace(potential=lambda x: jnp.sum(np.array([[0.5], [1.0]]) * x**4))
    expected = make_policy("apic-paper", task).predict(BATCH)[0]
    with jax.enable_x64():
        action = make_policy("apic-paper", task).predict(BATCH)[0]
    assert action.dtype == np.float32
    np.testing.assert_allclose(action, expected, atol=1e-5)


def test_the_seed_chooses_the_paths():
    first, same, other = (make_policy("apic-paper", TASK, s).predict(BATCH)[0] for s in (1, 1, 2))
    assert (first == same).all()
    assert (first != other).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: make_policy("mpi", TASK), "choose from .*mppi"),
        (lambda: make_policy("lq", TASK, n_paths=3), "no option 'n_paths'"),
        (lambda: make_policy("mppi", TASK, n_paths=0), "n_paths"),
        (lambda: make_policy("apic", TASK, guide=lambda k, x: x[0]), r"shape \(2, 1\)"),
        (lambda: make_policy("zero", TASK).predict([0.0, 0.0]), "shape"),
        (lambda: make_policy("zero", TASK).predict([0.0, np.nan, 0.0]), "observation"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_paths_that_diverge_are_reported():
    task = TASK.replace(potential=apic_gym.HarmonicTrap(1e6))
    with pytest.raises(apic_gym.DivergenceError, match="smaller dt"):
        make_policy("apic-paper", task).predict(BATCH)
