"""The step with flows, mobilities, undriven coordinates, spaces, stops and time dependence."""

import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

import apic_gym as ag

TURN = [0, math.tau]


def task_with(**changes):
    numbers = {"start": [[0.3, 0.4], [0.5, -0.2]], "diffusion": 0.1, "horizon": 0.5, "dt": 0.1}
    return ag.Task(**{"terminal_cost": ag.Target()} | numbers | changes)


def uncontrolled_ends(task, count):
    """Return the final positions of `count` episodes without control, (count, N·d)."""

    def rest(obs, key):
        return jnp.zeros(task.action_size)

    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(lambda: ag.run_episodes(task, rest, keys).observations[:, -1, :-1])())


def test_a_step_matches_the_documented_formula():
    task = task_with(
        potential=lambda x, t: (1 + t) * jnp.sum(x**3),
        running_cost=lambda x, t: t * x[0, 0],
        flow=lambda x, t: t * x[::-1],
        mobility=lambda x: 2 + jnp.sin(x) * x[0, 1],
        driven=[[True, False], [True, True]],
        friction=2.0,
    )
    flat, key = task_with(), jax.random.key(1)
    state = ag.reset(task, key)[0]._replace(step=jnp.int32(2))
    x, t, action = np.array(task.start), 0.2, np.array([0.1, -0.2, 0.3])
    noise = ag.step(flat, state, np.zeros(4))[0].positions - x
    u, mobility = np.array([[1.0, 0], [-2, 3]]), 2 + np.sin(x) * x[0, 1]
    drift = (
        -mobility * 3 * (1 + t) * x**2 / 2 + t * x[::-1] + 0.1 * np.cos(x) * x[0, 1] * task.driven
    )
    after, _, reward, _ = ag.step(task, state, action)
    expected = x + 0.1 * drift + mobility**0.5 * (0.1 * u + noise * task.driven)
    np.testing.assert_allclose(after.positions, expected, atol=1e-6)
    assert reward == pytest.approx(-0.1 * (7 + t * 0.3))


def test_a_parameter_with_a_default_is_not_the_time():
    task = task_with(potential=lambda x, depth=3.0: depth * jnp.sum(x), diffusion=0.0)
    np.testing.assert_allclose(uncontrolled_ends(task, 1)[0], task.start.ravel() - 1.5, atol=1e-6)


def test_a_users_part_may_take_the_time():
    class Tilt(ag.Part):
        rate: float

        def __call__(self, x, t):
            return self.rate * t * jnp.sum(x)

    task = task_with(potential=2 * Tilt(5.0) + ag.Constant(), diffusion=0.0)
    np.testing.assert_allclose(uncontrolled_ends(task, 1)[0], task.start.ravel() - 1, atol=1e-6)


@pytest.mark.parametrize("is_measured", [False, True])
@pytest.mark.slow
def test_a_varying_mobility_keeps_the_boltzmann_distribution(is_measured):
    grid = np.linspace(-4, 4, 81)
    measured = ag.MeasuredMobility(1 + 0.8 * np.sin(2 * grid), [-4, 4])
    task = task_with(
        potential=ag.HarmonicTrap(4.0),
        mobility=measured if is_measured else lambda x: 1 + 0.8 * jnp.sin(2 * x),
        start=[[0.0]],
        friction=2.0,
        diffusion=0.5,  # So kT = 1.
        horizon=8.0,
        dt=0.004,
    )
    assert kstest(uncontrolled_ends(task, 4000)[:, 0], "norm", (0, 0.5)).pvalue > 0.01


@pytest.mark.parametrize("space", [ag.Sphere(2.0), ag.Surface(lambda p: jnp.sum(p**2) / 4 - 1)])
@pytest.mark.slow
def test_a_sphere_keeps_the_boltzmann_distribution(space):
    """A sphere's area is uniform in z, so under V = z the height is exponentially distributed."""
    task = task_with(
        potential=lambda x: x[0, 2],
        space=space,
        start=[[2.0, 0, 0]],
        diffusion=1.0,
        horizon=12.0,
        dt=0.01,
    )
    ends = uncontrolled_ends(task, 3000)
    np.testing.assert_allclose(np.linalg.norm(ends, axis=1), 2, rtol=1e-5)
    assert kstest(ends[:, 2], "truncexpon", (4, -2)).pvalue > 0.01


@pytest.mark.slow
def test_particles_stay_on_a_torus_from_a_random_start():
    def torus(p):
        return (jnp.hypot(p[0], p[1]) - 1) ** 2 + p[2] ** 2 - 0.16

    task = task_with(space=ag.Surface(torus), start=ag.GaussianStart([1.4, 0, 0], 0.05, 2), dt=0.01)
    start = ag.reset(task, jax.random.key(0))[0].positions
    points = np.concatenate([start, uncontrolled_ends(task, 64).reshape(-1, 3)])
    np.testing.assert_allclose(jax.vmap(torus)(points), 0, atol=1e-5)


@given(st.floats(-1e3, 1e3, width=32), st.floats(-10, 10), st.floats(0.1, 10))
def test_a_position_wraps_into_the_box_by_whole_periods(x, low, period):
    box, given = ag.Periodic([[low, low + period], None]), np.full(2, x, np.float32)
    wrapped, same = box.wrapped(given, -1)
    assert np.float32(low) <= wrapped < np.float32(low + period) and same == x
    turns = (x - float(wrapped)) / float(np.float32(low + period) - np.float32(low))
    assert turns == pytest.approx(round(turns), abs=1e-2)


def test_a_flow_carries_a_particle_across_the_seam():
    box = ag.Periodic([[-1, 1], None])
    task = task_with(flow=ag.UniformFlow([2.0, 2.0]), space=box, diffusion=0.0)
    np.testing.assert_allclose(uncontrolled_ends(task, 1)[0], [-0.7, 1.4, -0.5, 0.8], atol=1e-6)


BOX = ag.Periodic([[0, 1.5], [0, 1.5]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow": lambda x: x[0]}, r"flow: it must return shape \(2, 2\).*returns shape \(2,\)"),
        ({"flow": ag.Target()}, "Target is a potential or cost, not a flow"),
        ({"potential": ag.ShearFlow()}, "ShearFlow is a flow, not a potential"),
        ({"flow": ag.SelfPropulsion()}, "needs 3 coordinates"),
        ({"mobility": [1.0, 0.0]}, "mobility must be positive, but is 0"),
        ({"mobility": lambda x: x}, "mobility must be positive, but is -0.2 at the start"),
        ({"mobility": [1.0, 2.0, 3.0]}, r"mobility has shape \(3,\)"),
        ({"driven": False}, "nothing could be steered"),
        ({"driven": [0.5, 1]}, "booleans only"),
        ({"space": ag.Sphere(0.5)}, "particle 1 starts off the surface by 0.039"),
        ({"space": ag.Surface(lambda p: p)}, "level must return a scalar"),
        ({"space": ag.Periodic([TURN])}, "bounds has 1 axes"),
        ({"space": "periodic"}, "space must be a Periodic"),
        ({"stop": ag.Ball([0, 0], 1.0)}, "stop already holds at the start"),
        ({"stop": lambda x: jnp.all(x < 1)}, "stop already holds at the start"),
        ({"stop": lambda x: x[:, 0] > 1}, "use jnp.all or jnp.any"),
        ({"stop": lambda x: x.sum()}, "must return a boolean"),
        ({"terminal_cost": lambda x, t: t}, "terminal_cost cannot depend on time"),
        ({"terminal_cost": None}, "terminal_cost must be given"),
        ({"space": BOX, "potential": ag.SoftRepulsion()}, "period 1.5 is shorter than twice"),
        ({"space": BOX, "potential": ag.Springs(1, 1, cutoff=1)}, "shorter than twice the cutoff"),
        ({"potential": ag.Only(ag.DoubleWell(), axes=2)}, "axes names 2, but there are 2"),
    ],
)
def test_bad_input_is_refused_in_one_line(changes, message):
    jnp.zeros(1)  # Once JAX has started, plain functions are run at once.
    with pytest.raises((ValueError, TypeError), match=message) as raised:
        task_with(**changes)
    assert "\n" not in str(raised.value)


def test_a_mobility_that_turns_negative_on_the_way_is_named():
    env = ag.ActiveParticlesEnv(task_with(mobility=lambda x: 1 - x, diffusion=0.0))
    env.reset(seed=0)
    env.step(np.ones(4))
    with pytest.raises(ValueError, match=r"mobility must be positive, but is -\S+ at step 2"):
        env.step(np.ones(4))


@pytest.mark.slow
def test_no_task_starts_jax_and_a_plain_stop_is_then_checked_at_the_first_reset():
    code = """
import gymnasium as gym, jax.numpy as jnp, apic_gym
from apic_gym._xla.forks import has_started
envs = [gym.make(name) for name in apic_gym.PRESETS.values()]
env = gym.make("ActiveParticles-v0", stop=lambda x: jnp.all(x < 1))
assert not has_started()
env.reset()
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "stop already holds" in result.stderr.splitlines()[-1]
