"""The arguments that a task accepts, and its error messages for the others."""

import pickle

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apic_gym import GaussianMixture, GaussianStart, Target, Task, UniformStart


def make(**changes):
    arguments = {"terminal_cost": Target(), "start": [[0.0, 1.0]], "diffusion": 0.5}
    return Task(**arguments | {"horizon": 1.0, "dt": 0.1} | changes)


def test_arguments_are_attributes_with_their_defaults():
    def potential(x):
        return jnp.sum(x**4)

    task = make(potential=potential)
    assert task.potential is potential
    assert (task.control_weight, task.friction, task.max_control) == (1, 1, 10)
    assert (task.shape, task.n_steps, task.beta) == ((1, 2), 10, 1)
    assert task.replace(diffusion=0).beta == np.inf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusion": -0.1}, "diffusion must be zero or positive"),
        ({"diffusion": np.nan}, "diffusion must be finite"),
        ({"diffusion": "0.1"}, "diffusion must be a number"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": 0.3}, "no multiple of dt"),
        ({"dt": 2.0}, "no multiple of dt"),
        ({"dt": 1e-30}, "over the limit"),
        ({"friction": True}, "friction must be a number"),
        ({"control_weight": 0}, "control_weight must be positive"),
        ({"max_control": np.inf}, "max_control must be finite"),
        ({"start": [0.0, 1.0]}, "start must be a list of points"),
        ({"start": [[0.0, 1.0], [2.0]]}, "rows of equal length"),
        ({"start": lambda key: jnp.zeros(3)}, "start must return positions"),
        ({"potential": lambda x: x**2}, "potential: it must return a scalar"),
        ({"running_cost": lambda x: None}, "running_cost: it must return a scalar"),
        ({"potential": lambda x: 1.0 if x[0, 0] > 0 else 0.0}, "potential: .*jnp.where"),
        ({"potential": 3.0}, "potential must be a function"),
        ({"terminal_cost": 1.0}, "terminal_cost must be a function"),
        ({"terminal_cost": Target([0, 0, 0])}, "terminal_cost: .*2 dimensions"),
        ({"potential": GaussianMixture([[0.0]], 1, 1)}, "potential: .*1 coordinates"),
    ],
)
def test_a_bad_argument_is_named_in_one_line(changes, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        make(**changes)
    assert "\n" not in str(caught.value)


@given(st.integers(1, 10**6), st.floats(1e-6, 10))
def test_any_multiple_of_dt_is_a_horizon(steps, dt):
    assert make(horizon=steps * dt, dt=dt).n_steps == steps


def test_a_task_does_not_follow_changes_to_the_arrays_it_was_given():
    start = np.zeros((1, 2))
    task = make(start=start)
    start += 1
    assert not task.start.any()
    assert not pickle.loads(pickle.dumps(task)).start.any()


@pytest.mark.parametrize(
    ("start", "std"),
    [
        (UniformStart([1.0, -2.0], 0.6, n_particles=2), 0.6 / 12**0.5),
        (GaussianStart([[1.0, -2.0], [1.0, -2.0]], 0.3), 0.3),
        (lambda key: jnp.array([1.0, -2.0]) + 0.5 * jax.random.normal(key, (2, 2)), 0.5),
    ],
)
def test_starts_have_their_mean_and_independent_coordinates(start, std):
    x = gym.make_vec("ActiveParticles-v0", 2000, task=make(start=start)).reset(seed=0)[0][:, :4]
    np.testing.assert_allclose(x.mean(0), [1, -2, 1, -2], atol=4 * std / 2000**0.5)
    np.testing.assert_allclose(np.cov(x.T) / std**2, np.eye(4), atol=4 * (2 / 2000) ** 0.5)
