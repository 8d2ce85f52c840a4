"""Ambient noise and alignment obey the laws of active Brownian particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import apic_gym as ag
from apic_gym._episodes.lockstep import play_in_lockstep
from swimmers import HEADING_ONLY

FREE = ag.Task(
    terminal_cost=ag.Constant(0.0),
    start=[[0.0, 0.0, 0.0]],
    driven=[True, True, False],
    diffusion=0.05,
    ambient_diffusion=[0.0, 0.1, 0.8],
    horizon=2.0,
    dt=0.02,
)


def final_positions(task, count=8192):
    idle, keys = jnp.zeros(task.action_size), jax.random.split(jax.random.key(0), count)
    played = jax.jit(lambda: ag.run_episodes(task, lambda *_: idle, keys).observations[:, -1, :-1])
    return np.asarray(played(), float)


def test_the_two_noises_add_on_each_coordinate_also_for_the_compiled_learners():
    def in_lockstep():
        idle = jnp.zeros((8192, 2)), None
        return play_in_lockstep(FREE, lambda *_: idle, jax.random.key(0), 8192, 7).observations

    for x in final_positions(FREE), np.asarray(jax.jit(in_lockstep)()[-1, :, :-1]):
        np.testing.assert_allclose(x.var(0), 4 * np.array([0.05, 0.15, 0.8]), rtol=0.06)


def test_a_free_swimmer_has_the_known_mean_squared_displacement():
    task = FREE.replace(
        flow=ag.SelfPropulsion(1.5), space=HEADING_ONLY, ambient_diffusion=[0, 0, 0.8]
    )
    squares, t = np.sum(final_positions(task)[:, :2] ** 2, 1), task.horizon
    expected = 4 * 0.05 * t + 2 * (1.5 / 0.8) ** 2 * (0.8 * t - 1 + np.exp(-0.8 * t))
    assert squares.mean() == pytest.approx(expected, abs=4 * stats.sem(squares))


def test_ambient_noise_gives_boltzmanns_distribution_whatever_the_mobility():
    task = ag.Task(
        potential=ag.HarmonicTrap(2.0),
        mobility=lambda x: 1 + 0.8 * jnp.tanh(2 * x),
        terminal_cost=ag.Constant(0.0),
        start=[[0.0], [0.0]],
        driven=[[True], [False]],
        diffusion=0.3,
        ambient_diffusion=[[0.2], [0.5]],
        horizon=6.0,
        dt=0.005,
    )
    for x in final_positions(task, 4096).T:  # kT = 0.5, so the variance is 0.25.
        assert stats.kstest(x, stats.norm(0, 0.5).cdf).pvalue > 1e-3


def test_pinned_wells_stay_where_they_are():
    task = ag.load_task("random-landscapes", ambient_diffusion=0.1, actuator=ag.SharedForce(2.0))
    env = ag.ActiveParticlesEnv(task)
    before, after = env.reset(seed=0)[0], env.step(np.zeros(2))[0]
    np.testing.assert_array_equal(before[2:-1], after[2:-1])
    assert ag.fixed_landscape(task, after).ambient_diffusion == 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ambient_diffusion": [0, -1, 0]}, "ambient_diffusion must be zero or positive"),
        ({"ambient_diffusion": [1, 1]}, r"give shape \(3,\)"),
        ({"diffusion": [0.1, 0.1, 1]}, "pass the array as ambient_diffusion"),
        ({"diffusion": np.ones((1, 3))}, "pass the array as ambient_diffusion"),
        ({"flow": ag.Alignment(heading=3)}, "needs 4 coordinates"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FREE.replace(**changes)


def test_alignment_follows_its_formula_across_a_periodic_boundary():
    x = np.random.default_rng(0).uniform(0, 4, (9, 3))
    box = ag.Periodic([[0, 4], [0, 4], [0, 2 * np.pi]])
    flow = FREE.replace(start=x, space=box, flow=ag.Alignment(2.0, 1.8)).flow
    offsets = (x[:, None, :2] - x[:, :2] + 2) % 4 - 2
    weights = np.maximum(1 - np.sum(offsets**2, 2) / 1.8**2, 0) ** 2
    turning = 2 * np.sum(weights * np.sin(x[:, 2] - x[:, 2, None]), 1) / weights.sum(1)
    np.testing.assert_allclose(flow(x), turning[:, None] * [0, 0, 1], atol=1e-5)
