"""Action repeat in every env class, checked against the same actions taken one step at a time."""

import copy
import pickle

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from hypothesis import given
from hypothesis import strategies as st

import apic_gym as ag
from apic_gym._episodes import compiled
from apic_gym._episodes.batch import Episodes
from apic_gym._episodes.one_episode import OneEpisode

# About half of the episodes leave the ball before the horizon, which is 8 steps.
TASK = ag.Task(
    flow=lambda x, t: jnp.stack([x[:, 1] + t, 0 * x[:, 1]], 1),
    running_cost=ag.Constant(),
    terminal_cost=ag.Target(weight=2.0),
    driven=[False, True],
    stop=ag.Ball(0.0, 0.5, outside=True),
    start=[[0.0, 0.0]],
    diffusion=0.1,
    horizon=0.8,
    dt=0.1,
    max_control=1.0,
)
ACTIONS = np.random.default_rng(0).uniform(-1.2, 1.2, (12, 4, 1)).astype(np.float32)
PUSH = np.full(1, 0.1, np.float32)


class Repeated(gym.Wrapper):
    """The reference: one call of the inner env's `step` for each step of the simulator."""

    def __init__(self, env, repeat):
        super().__init__(env)
        self.repeat = repeat

    def step(self, action):
        total = 0.0
        for _ in range(self.repeat):
            obs, reward, terminated, truncated, info = self.env.step(action)
            total += reward
            if terminated:
                break
        return obs, total, terminated, truncated, info


def reference(task, repeat, **options):
    return Repeated(ag.ActiveParticlesEnv(task, **options), repeat)


def assert_same_step(got, expected):
    """Compare up to float32 rounding, which differs between compiled functions."""
    for a, b in zip(got[:4], expected[:4], strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-5)
    for key in "work", "control_cost", "running_cost", "terminal_cost", "cost":
        np.testing.assert_allclose(got[4][key], expected[4][key], rtol=1e-5, atol=1e-5)


@given(
    repeat=st.sampled_from([3, 4, 10**30]),
    radius=st.floats(0.05, 1.5),
    seed=st.integers(0, 2**40),
    actions=st.lists(st.floats(-2, 2, width=32), min_size=3, max_size=3),
)
def test_an_episode_equals_that_of_repeated_single_steps(repeat, radius, seed, actions):
    task = TASK.replace(stop=ag.Ball(0.0, radius, outside=True))
    ours, theirs = ag.ActiveParticlesEnv(task, action_repeat=repeat), reference(task, repeat)
    np.testing.assert_array_equal(ours.reset(seed=seed)[0], theirs.reset(seed=seed)[0])
    for action in np.float32(actions)[:, None]:
        assert_same_step(step := ours.step(action), theirs.step(action))
        if step[2]:
            break
    with pytest.raises(gym.error.ResetNeeded):
        ours.step(action)


def test_a_stop_inside_a_repeat_ends_the_call_there():
    env = ag.ActiveParticlesEnv(TASK, action_repeat=4, diffusion=0.0, max_control=2.0)
    env.reset(seed=0)
    obs, reward, terminated, truncated, info = env.step(np.ones(1))
    # The speed is 2, so step 3 leaves the ball. Each step costs (2²/2 + 1)·0.1.
    np.testing.assert_allclose(obs, [0.09, 0.6, 3 / 8], atol=1e-6)
    assert terminated and not truncated
    assert -reward == info["cost"] == pytest.approx(3 * 0.3 + 2 * (0.09**2 + 0.6**2))


@pytest.mark.parametrize("limit", [2, 3, 99])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_batch_of_different_tasks_equals_single_envs_under_time_limits(mode, limit):
    tasks = [TASK, TASK.replace(horizon=0.2)] * 2  # The repeat exceeds the second horizon.
    ours = ag.ActiveParticlesVectorEnv(4, TASK, None, mode, limit, action_repeat=3)
    ours.set_attr("task", tasks)
    makers = [lambda task=task: TimeLimit(reference(task, 3), limit) for task in tasks]
    theirs = SyncVectorEnv(makers, autoreset_mode=mode)
    np.testing.assert_array_equal(ours.reset(seed=3)[0], theirs.reset(seed=3)[0])
    truncations = 0
    for actions in ACTIONS:
        assert_same_step(step := ours.step(actions), theirs.step(actions))
        truncations += step[3].sum()
        if mode == AutoresetMode.DISABLED:
            for envs in ours, theirs:
                envs.reset(options={"reset_mask": step[2] | step[3]})
    assert bool(truncations) == (limit < 99)


def test_a_repeat_is_one_compiled_call(monkeypatch):
    calls = []
    for name in "step_one", "step_many", "repeat_many":
        function = getattr(compiled, name)
        monkeypatch.setattr(compiled, name, lambda *a, f=function: calls.append(f) or f(*a))
    for env in (
        ag.ActiveParticlesEnv(TASK, action_repeat=3, diffusion=0.0),
        ag.ActiveParticlesVectorEnv(2, TASK, action_repeat=3, diffusion=0.0),
    ):
        env.reset(seed=0)
        np.testing.assert_array_equal(env.step(0 * env.action_space.low)[0][..., -1], 3 / 8)
    assert len(calls) == 2


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_the_trails_for_rendering_hold_every_simulator_step(count):
    held = (OneEpisode if count == 1 else Episodes)(TASK, count, repeat=3)
    single = Episodes(TASK, count)
    for episodes in held, single:
        episodes.keep_history(True)
        episodes.reset(seeds=range(count))
    for actions in ACTIONS[:3, :count]:
        if not held.ended.all():
            held.step_one(actions[0]) if count == 1 else held.step(actions)
        for _ in range(3):
            single.step(actions)
    for i in range(count):
        assert len(held.trails[i]) == single.k[i] + 1 > 4
        np.testing.assert_allclose(held.trails[i], single.trails[i], atol=1e-6)
        np.testing.assert_array_equal(held.last_control(i), single.last_control(i))


@pytest.mark.slow
def test_a_copy_carries_on_with_the_same_repeat():
    task = TASK.replace(flow=None, stop=None)  # A lambda cannot be pickled.
    env = ag.ActiveParticlesEnv(task, action_repeat=3)
    env.reset(seed=0)
    env.step(PUSH)
    copies = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = env.step(PUSH)
    assert expected[0][-1] == 6 / 8
    for other in copies:
        assert other.action_repeat == other.action_space.action_repeat == 3
        assert_same_step(other.step(PUSH), expected)


def test_the_spec_remakes_the_env_and_counts_calls_of_step():
    env = gym.make("DoubleWell-v0", action_repeat=np.int64(7), diffusion=0.25)
    for spec in env.spec, EnvSpec.from_json(env.spec.to_json()):
        assert gym.make(spec).action_repeat == 7
        assert ag.load_task(spec).diffusion == 0.25
    assert env.spec.max_episode_steps == 15  # 100 steps take 14 whole calls and one of 2 steps.
    env.unwrapped.task = env.unwrapped.task.replace(horizon=2 * env.unwrapped.horizon)
    assert (env.spec.max_episode_steps, gym.make(env.spec).action_repeat) == (29, 7)

    envs = gym.make_vec("DoubleWell-v0", 2, action_repeat=7, max_episode_steps=20)
    assert envs.spec.max_episode_steps == 15
    assert gym.make_vec(envs.spec).get_attr("action_repeat") == (7, 7)
    assert envs.single_action_space.action_repeat == 7


def test_an_id_that_is_registered_with_a_repeat_still_names_its_task(monkeypatch):
    arguments = {"task": "double-well", "action_repeat": 5, "diffusion": 0.25}
    spec = EnvSpec("Held-v0", "apic_gym:ActiveParticlesEnv", kwargs=arguments)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert ag.load_task("Held-v0").diffusion == 0.25
    assert gym.make("Held-v0").unwrapped.action_repeat == 5
    with pytest.raises(ValueError, match="no environment of apic-gym"):
        ag.load_task(gym.spec("CartPole-v1"))


@pytest.mark.parametrize("repeat", [0, -1, 2.0, True, None, "3"])
def test_a_repeat_must_be_a_positive_integer(repeat):
    for make in gym.make, gym.make_vec:
        with pytest.raises(ValueError, match="action_repeat must be a whole number, 1 or more"):
            make("DoubleWell-v0", action_repeat=repeat)


def test_the_repeat_cannot_be_set_except_by_a_subclass_that_has_its_own():
    with pytest.raises(AttributeError, match="make another env"):
        ag.ActiveParticlesEnv(TASK).action_repeat = 2

    class OwnRepeat(ag.ActiveParticlesEnv):
        def __init__(self):
            self.action_repeat = 4
            super().__init__(TASK)

    env = OwnRepeat()
    env.reset(seed=0)
    assert (env.action_repeat, env.step(PUSH)[0][-1]) == (4, 1 / 8)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1,), (2, 1)])
def test_a_divergence_inside_a_repeat_names_its_step_and_changes_nothing(shape):
    # The running cost is NaN only while 0.15 < x < 0.25. At full speed, that is in step 3 alone.
    task = ag.Task(
        running_cost=lambda x: jnp.sqrt(jnp.abs(x - 0.2) - 0.05).sum(),
        terminal_cost=ag.Target(),
        start=[[0.0]],
        diffusion=0.0,
        horizon=0.8,
        dt=0.1,
        max_control=1.0,
    )
    options = {"task": task, "action_repeat": 4, "render_mode": "rgb_array"}
    env, untouched = (
        ag.ActiveParticlesEnv(**options)
        if shape == (1,)
        else ag.ActiveParticlesVectorEnv(2, **options)
        for _ in range(2)
    )
    env.reset(seed=0)
    untouched.reset(seed=0)
    with pytest.raises(ag.DivergenceError, match="at step 3"):
        env.step(np.ones(shape, np.float32))
    with pytest.raises(ValueError, match="NaN"):
        env.step(np.full(shape, np.nan, np.float32))
    assert_same_step(env.step(-np.ones(shape)), untouched.step(-np.ones(shape)))
    np.testing.assert_array_equal(env.render(), untouched.render())


@pytest.mark.slow
@pytest.mark.parametrize("preset", ag.PRESETS)
def test_every_preset_gives_the_steps_of_the_reference(preset):
    ours, theirs = ag.ActiveParticlesEnv(preset, action_repeat=7), reference(preset, 7)
    ours.reset(seed=1)
    theirs.reset(seed=1)
    shape = ours.action_space.shape
    for action in np.random.default_rng(0).uniform(-0.1, 0.1, (3, *shape)) if shape else range(3):
        assert_same_step(ours.step(action), theirs.step(action))


@pytest.mark.slow
@pytest.mark.parametrize("repeat", [7, 150])
def test_the_noise_is_the_same_across_the_blocks_in_which_it_is_drawn(repeat):
    task = TASK.replace(flow=None, stop=None, horizon=0.4, dt=0.001)
    ours, theirs = ag.ActiveParticlesEnv(task, action_repeat=repeat), reference(task, repeat)
    ours.reset(seed=1)
    theirs.reset(seed=1)
    for _ in range(-(-400 // repeat)):
        assert_same_step(step := ours.step(PUSH), theirs.step(PUSH))
    assert step[2]


@pytest.mark.slow
def test_a_frame_is_that_of_repeated_single_steps():
    options = {"render_mode": "rgb_array"}
    ours = ag.ActiveParticlesEnv("hills-valleys", action_repeat=40, **options)
    theirs = reference("hills-valleys", 40, **options)
    for env in ours, theirs:
        env.reset(seed=0)
        env.step(np.float32([0.3, 0.1]))
    np.testing.assert_array_equal(ours.render(), theirs.render())


@pytest.mark.slow
def test_the_stable_baselines_env_matches_dummy_vec_env():
    from stable_baselines3.common.vec_env import DummyVecEnv

    from apic_gym.sb3 import ActiveParticlesVecEnv

    ours = ActiveParticlesVecEnv(4, TASK, action_repeat=3)
    theirs = DummyVecEnv([lambda: reference(TASK, 3)] * 4)
    for envs in ours, theirs:
        envs.seed(5)
        envs.reset()
    for actions in ACTIONS:
        (*got, infos), (*expected, their_infos) = ours.step(actions), theirs.step(actions)
        for a, b in zip(got, expected, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-5)
        for info, theirs_info in zip(infos, their_infos, strict=True):
            for key in {"cost", "terminal_observation"} & theirs_info.keys():
                np.testing.assert_allclose(info[key], theirs_info[key], atol=1e-5)
    assert ours.get_attr("action_repeat") == [3] * 4


def test_the_pettingzoo_env_holds_its_agents_actions():
    from apic_gym.multi_agent import parallel_env

    ours, theirs = parallel_env(TASK, action_repeat=3), reference(TASK, 3)
    ours.reset(seed=0)
    theirs.reset(seed=0)
    step = [each["particle_0"] for each in ours.step({"particle_0": PUSH})]
    assert_same_step(step, theirs.step(PUSH))
    assert ours.action_repeat == ours.action_space("particle_0").action_repeat == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minari_recovers_the_repeat(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    collector = minari.DataCollector(gym.make("DoubleWell-v0", action_repeat=60))
    collector.reset(seed=0)
    collector.step(PUSH)
    collector.step(PUSH)
    dataset = collector.create_dataset("held-v0")
    env = dataset.recover_environment()
    replayed = [env.reset(seed=0)[0], env.step(PUSH)[0], env.step(PUSH)[0]]
    np.testing.assert_array_equal(replayed, dataset[0].observations)
    assert replayed[-1][-1] == 1
