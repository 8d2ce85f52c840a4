"""Random landscapes: the observation describes each one, and it behaves like a fixed landscape."""

import gymnasium as gym
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import apic_gym as ag
from apic_gym._files.schema import to_data, to_toml
from apic_gym._xla.kernels import on_device

ID, TASK = "RandomLandscapes-v0", ag.load_task("random-landscapes")


def landscapes_of(obs):
    """Return the distinct landscapes, as the bytes of their wells' positions, in observations."""
    return {row[2:-1].tobytes() for row in obs}


def test_each_reset_draws_a_landscape_that_then_stays():
    env = gym.make(ID)
    first = env.reset(seed=0)[0]
    later = [env.step(env.action_space.sample())[0] for _ in range(20)]
    assert len(landscapes_of([first, *later])) == 1
    assert len(landscapes_of([first, *(env.reset()[0] for _ in range(9))])) == 10


@given(st.integers(0, 2**40))
def test_the_observation_gives_the_force(seed):
    env = gym.make(ID, diffusion=0.0)
    x = env.reset(seed=seed)[0][:-1].reshape(13, 2).astype(float)
    heights, offsets = np.repeat([-0.02, 0.02], 6) / (2 * np.pi * 0.0064) ** 0.5, x[0] - x[1:]
    force = heights * np.exp(-np.sum(offsets**2, 1) / (2 * 0.0064)) @ offsets / 0.0064
    after = env.step(np.zeros(2, np.float32))[0]
    np.testing.assert_allclose(after[:2], x[0] + 0.02 * force, atol=1e-6)


def test_an_episode_is_that_of_its_fixed_landscape_in_every_env():
    vector, actions = gym.make_vec(ID, 3), np.full((3, 2), [0.12, 0.01], np.float32)
    obs = vector.reset(seed=5)[0]
    single, fixed = gym.make(ID), gym.make(ID, task=ag.fixed_landscape(TASK, obs[1]))
    single.reset(seed=6), fixed.reset(seed=6)
    for _ in range(TASK.n_steps):
        obs, rewards = vector.step(actions)[:2]
        for env in single, fixed:
            seen, reward = env.step(actions[1])[:2]
            np.testing.assert_allclose([*seen[:2], reward], [*obs[1, :2], rewards[1]], atol=2e-4)


def test_the_pure_functions_trace_once_for_any_number_of_landscapes():
    traces = []

    @jax.jit
    def play(task, keys):
        traces.append(1)
        return ag.run_episodes(task, lambda obs, key: obs[:2] * 0, keys).observations[:, -1]

    for count in 2, 5:
        ends = play(TASK.replace(landscapes=count), jax.random.split(jax.random.key(count), 64))
        assert len(landscapes_of(np.asarray(ends))) == count
    assert len(traces) == 1


def test_a_smaller_set_of_landscapes_is_a_subset_of_a_larger_one_for_any_seed():
    def landscapes_drawn(count, seed):
        return landscapes_of(gym.make_vec(ID, 128, landscapes=count).reset(seed=seed)[0])

    assert landscapes_drawn(3, 0) == landscapes_drawn(3, 1000) < landscapes_drawn(8, 7)
    assert len(landscapes_drawn(8, 7)) == 8


def test_the_number_of_landscapes_survives_a_task_file(tmp_path):
    (path := tmp_path / "few.toml").write_text(to_toml(TASK.replace(landscapes=7)))
    assert ag.load_task(path).landscapes == 7
    assert to_data(ag.load_task(path, landscapes=None)) == to_data(TASK)


@pytest.mark.slow
def test_fixed_landscape_keeps_the_flow_mobility_space_and_stop():
    def free(part):
        return ag.Only(part, [0, 1])

    task = ag.Task(
        potential=2 * ag.PinnedWells([2], -0.1, 0.05) + free(ag.Springs(1.0, 0.2)),
        running_cost=ag.Constant(),
        flow=free(ag.UniformFlow([0.3, 0.0])),
        stop=ag.Only(ag.Ball([0.9, 0.9], 0.05), [1]),
        mobility=[[1.0], [0.5], [1.0]],
        driven=[[True], [False], [False]],
        space=ag.Periodic([[-1, 1], None]),
        start=ag.GaussianStart([0.0, 0.0], 0.2, 3),
        diffusion=0.01,
        horizon=0.1,
        dt=0.01,
    )
    state, obs = ag.reset(task, key := jax.random.key(1))
    fixed = ag.fixed_landscape(task, obs)
    alone = ag.reset(fixed, key, state.positions[:2])[0]
    step = jax.jit(ag.step)
    whole, part = step(on_device(task), state, np.ones(2)), step(fixed, alone, np.ones(2))
    np.testing.assert_allclose(whole[0].positions[:2], part[0].positions, atol=1e-6)
    np.testing.assert_array_equal(whole[0].positions[2], state.positions[2])
    assert whole[2] == pytest.approx(part[2])


@pytest.mark.parametrize(
    ("task", "changes", "cause"),
    [
        ("default", {"landscapes": 4}, "needs pinned wells"),
        (TASK, {"landscapes": 0}, "landscapes"),
        (TASK, {"landscapes": 2**25}, "at most"),
        (TASK, {"driven": None}, "set driven false"),
        (TASK, {"terminal_cost": ag.Target(0.0, 1.0)}, r"particles = \[0\]"),
        (TASK, {"potential": ag.PinnedWells([1, 2], 1.0, 1.0)}, "the last particles"),
        (TASK, {"running_cost": TASK.potential}, "only be part of the potential"),
    ],
)
def test_misuse_of_pinned_wells_is_refused(task, changes, cause):
    with pytest.raises(ValueError, match=cause):
        ag.load_task(task, **changes)


def test_pinned_wells_cannot_be_wrapped_in_a_modifier():
    with pytest.raises(ValueError, match="leave them as they are"):
        ag.Scheduled(TASK.potential, [0, 1], [1, 0])


def test_a_side_is_needed_for_each_particle():
    with pytest.raises(ValueError, match="2 entries for 3 particles"):
        ag.UniformStart([0.0], [1.0, 2.0], 3)
