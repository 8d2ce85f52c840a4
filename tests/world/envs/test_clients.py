"""What other libraries need from an env: a settable task, an episode length, a spec and bounds."""

import copy
import json
import pickle
from pathlib import Path

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.env_util import make_vec_env

import apic_gym
from apic_gym.sb3 import ActiveParticlesVecEnv

ID = "DoubleWell-v0"
SHORT = apic_gym.load_task("double-well", horizon=0.03)
OTHER = SHORT.replace(horizon=0.02, diffusion=0.1, start=[[0.5]], max_control=3.0)
PUSH = np.full(1, 0.2, np.float32)


def episode(env):
    steps = [env.reset(seed=3)[0], env.step(PUSH)]
    while not any(steps[-1][2:4]):
        steps.append(env.step(PUSH))
    return steps


def test_a_new_task_applies_from_the_next_reset():
    env, expected = gym.make(ID, task=SHORT), episode(gym.make(ID, task=SHORT))
    env.reset(seed=3)
    env.task = OTHER
    np.testing.assert_equal([env.step(PUSH) for _ in range(3)], expected[1:])
    for each in env, gym.make(env.spec), pickle.loads(pickle.dumps(env)):
        np.testing.assert_equal(episode(each), episode(gym.make(ID, task=OTHER)))
    assert (env.task, env.spec.max_episode_steps, env.action_space.max_control) == (OTHER, 2, 3)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("tasks", [OTHER, [OTHER, SHORT, "double-well", OTHER, OTHER]])
def test_each_env_of_a_batch_takes_its_new_task_at_its_own_reset(mode, tasks):
    ours = gym.make_vec(ID, 5, task=SHORT, autoreset_mode=mode)
    theirs = SyncVectorEnv([lambda: gym.make(ID, task=SHORT)] * 5, autoreset_mode=mode)
    results = []
    for envs in ours, theirs:
        envs.reset(seed=0)
        envs.step(np.zeros((5, 1)))
        envs.set_attr("task", tasks)
        envs.reset(options={"reset_mask": np.arange(5) % 3 == 0})
        results.append([np.column_stack(envs.step(np.ones((5, 1)))[:4]) for _ in range(8)])
    np.testing.assert_allclose(*results, rtol=1e-4, atol=1e-6)
    assert ours.get_attr("horizon") == theirs.get_attr("horizon")


@pytest.mark.parametrize("make", [ActiveParticlesVecEnv, None])
def test_stable_baselines_sets_the_task_of_some_envs(make):
    if make:
        envs = make(3, SHORT)
        envs.set_attr("task", OTHER, [1])
    else:
        envs = make_vec_env(ID, 3, env_kwargs={"task": SHORT})
    envs.env_method("set_wrapper_attr", "task", OTHER, indices=[1, 2])
    assert envs.reset()[:, 0].tolist() == [-1, 0.5, 0.5]
    assert envs.get_attr("task") == [SHORT, OTHER, OTHER]
    assert [envs.step(np.zeros((3, 1)))[2].tolist() for _ in range(2)][1] == [False, True, True]


@pytest.mark.parametrize("make", [gym.make, gym.make_vec, lambda _: ActiveParticlesVecEnv(2, ID)])
def test_a_change_that_cannot_apply_is_refused(make):
    env = make(ID)
    with pytest.raises(ValueError, match="make another env"):
        env.task = "default"
    with pytest.raises(AttributeError, match=r"task.replace\(diffusion="):
        env.diffusion = 0.0
    assert (env.task.shape, env.diffusion) == ((1, 1), 0.5)


def test_a_subclass_keeps_attributes_of_its_own():
    class Mine(apic_gym.ActiveParticlesEnv):
        def __init__(self):
            self.task, self.dt = SHORT, "mine"
            super().__init__(self.task)

    assert (Mine().dt, Mine().horizon) == ("mine", 0.03)


def test_a_vector_env_can_turn_on_rendering_after_reset():
    envs = gym.make_vec(ID, 2)
    envs.reset(seed=0)
    envs.render_mode = "rgb_array"
    assert envs.render()[1].shape == (640, 640, 3)


def test_torchrl_can_tell_that_there_is_no_frameskip():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make(ID, frameskip=1)


@pytest.mark.parametrize(
    "again",
    [
        lambda spec, **more: gym.make(ID, **more),
        lambda spec, **more: gym.make(spec, **more),
        lambda spec, **more: copy.deepcopy(spec).make(**more),
        lambda spec, **more: gym.make(EnvSpec.from_json(spec.to_json()), **more),
    ],
    ids=["id", "spec", "copy", "json"],
)
@pytest.mark.parametrize("steps", [2, 3, 5])
def test_the_spec_reports_the_episode_length_without_adding_a_time_limit(again, steps):
    env = again(gym.make(ID, task=SHORT).spec, horizon=steps / 100)
    assert env.spec.max_episode_steps == steps
    played = episode(gym.wrappers.TimeAwareObservation(env, normalize_time=True))[1:]
    assert [step[2:4] for step in played] == [(False, False)] * (steps - 1) + [(True, False)]
    assert played[-1][0][-1] == 1


def test_a_users_time_limit_stays_in_the_spec():
    spec = gym.make(ID, max_episode_steps=2).spec
    for twin in spec, EnvSpec.from_json(spec.to_json()):
        assert [step[3] for step in episode(gym.make(twin))[1:]] == [False, True]


@pytest.mark.parametrize(
    ("limit", "ends"),
    [(2, [0, 2, 0, 0, 2]), (3, [0, 0, 3, 0, 0]), *((n, [0, 0, 1, 0, 0]) for n in (9, -1, None))],
)
def test_a_batch_is_truncated_only_at_its_limit(limit, ends):
    made = gym.make_vec(ID, 2, task=SHORT, max_episode_steps=limit)
    for envs in made, gym.make_vec(made.spec):
        envs.reset(seed=0)
        steps = [envs.step(np.zeros((2, 1))) for _ in range(5)]
        assert [step[2][0] + 2 * step[3][0] for step in steps] == ends
        assert envs.spec.max_episode_steps == (2 if limit == 2 else 3)


@pytest.mark.parametrize(
    "arguments",
    [
        {"task": OTHER},
        {"task": Path(apic_gym.__file__).parents[1] / "examples/measured/crossing.toml"},
        {"potential": 2 * apic_gym.HarmonicTrap(), "start": np.ones((2, 1))},
        {"diffusion": np.float32(0.25)},
    ],
    ids=["task", "path", "parts", "numpy"],
)
def test_a_spec_of_built_in_parts_survives_json(arguments):
    for make, more in (gym.make, {}), (gym.make_vec, {"autoreset_mode": AutoresetMode.SAME_STEP}):
        env = make(ID, **arguments, **more)
        twin = make(EnvSpec.from_json(env.spec.to_json()))
        env.reset(seed=0), twin.reset(seed=0)
        action = env.action_space.sample()
        np.testing.assert_equal(env.step(action), twin.step(action))


def test_a_plain_spec_equals_itself_after_json():
    spec = gym.make(ID, diffusion=0.25).spec
    assert EnvSpec.from_json(spec.to_json()) == spec != gym.make(ID).spec


def test_a_spec_with_a_plain_function_explains_why_it_cannot_be_json():
    with pytest.raises(ValueError, match="only built-in parts"):
        gym.make(ID, potential=lambda x: jnp.sum(x)).spec.to_json()


def test_rescaling_by_the_bounds_is_refused_and_normalising_works():
    with pytest.raises(ValueError, match="use NormalizeObservation"):
        gym.wrappers.RescaleObservation(gym.make(ID), -1.0, 1.0)
    with pytest.raises(ValueError, match="use NormalizeObservation"):
        gym.wrappers.vector.RescaleObservation(gym.make_vec(ID, 2), -1.0, 1.0)
    played = episode(gym.wrappers.NormalizeObservation(gym.make(ID)))
    assert np.std([step[0][0] for step in played[1:]]) > 0.1


@pytest.mark.parametrize(
    "inner",
    [
        gym.wrappers.FlattenObservation,
        gym.wrappers.TimeAwareObservation,
        lambda env: gym.wrappers.FrameStackObservation(env, 2),
        lambda env: gym.wrappers.DtypeObservation(env, np.float64),
        lambda env: gym.wrappers.ReshapeObservation(env, (2, 1)),
        lambda env: pickle.loads(pickle.dumps(env)),
        copy.deepcopy,
    ],
)
def test_rescaling_is_refused_over_other_wrappers_too(inner):
    env = inner(gym.make(ID))
    with pytest.raises(ValueError, match="use NormalizeObservation"):
        gym.wrappers.RescaleObservation(env, -1.0, 1.0)
    assert type(env.reset(seed=0)[0]) is type(env.observation_space.sample()) is np.ndarray


def test_scaling_by_hand_draws_a_warning_and_narrowed_bounds_can_be_rescaled():
    env = gym.make(ID)
    low, high = env.observation_space.low, env.observation_space.high
    with pytest.warns(RuntimeWarning, match="no natural bounds"):
        high - low
    narrow = gym.spaces.Box(np.maximum(low, -2), np.minimum(high, 2))
    env = gym.wrappers.TransformObservation(env, lambda obs: np.clip(obs, -2, 2), narrow)
    assert gym.wrappers.RescaleObservation(env, -1.0, 1.0).reset()[0].tolist() == [-0.5, -1]


@pytest.mark.filterwarnings("error")
def test_sampling_an_observation_draws_no_warning():
    for space in gym.make(ID).observation_space, gym.make_vec(ID, 2).observation_space:
        assert space.sample() in space


def test_torchrl_finds_one_dtype_in_every_info():
    env = gym.make(ID)
    for info in env.reset(seed=0)[1], env.step(PUSH)[4]:
        assert {value.dtype for value in info.values()} == {np.dtype(float)}
        assert json.loads(json.dumps(info)) == info


def test_a_pickled_space_does_not_depend_on_this_package():
    space = gym.wrappers.FrameStackObservation(gym.make(ID), 2).observation_space
    assert b"apic" not in pickle.dumps(space)
    assert pickle.loads(pickle.dumps(space)) == space


def test_a_gymnasium_id_names_a_task(monkeypatch):
    monkeypatch.setitem(gym.registry, "Calm-v0", gym.make(ID, diffusion=0.125).spec)
    assert apic_gym.load_task(f"apic_gym:{ID}", horizon=2.0).n_steps == 200
    assert apic_gym.load_task("Calm-v0").diffusion == 0.125
    with pytest.raises(ValueError, match="no environment of apic-gym"):
        apic_gym.load_task("Pendulum-v1")


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_stop_at_the_limit_sets_both_flags_as_time_limit_does(mode):
    task = SHORT.replace(stop=apic_gym.HalfSpace([1], -0.85), diffusion=0.0, max_control=10.0)
    options = {"task": task, "max_episode_steps": 2}
    ours = gym.make_vec(ID, 2, autoreset_mode=mode, **options)
    theirs = SyncVectorEnv([lambda: gym.make(ID, **options)] * 2, autoreset_mode=mode)
    flags = []
    for envs in ours, theirs:
        envs.reset(seed=0)
        flags.append(np.array([envs.step(np.array([[1.0], [0.0]]))[2:4] for _ in range(4)]))
    np.testing.assert_array_equal(*flags)
    assert flags[0][1].tolist() == [[True, False], [True, True]]
