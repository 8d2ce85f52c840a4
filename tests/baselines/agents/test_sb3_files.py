"""A Stable-Baselines3 model is scored with its own VecNormalize statistics, or with a warning."""

import functools
import shutil
import sys
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecNormalize

from apic_baselines import evaluate, load_agent
from apic_baselines._agents.training import run_learner
from apic_baselines._apps.benchmark.plan import plan_jobs
from apic_baselines._apps.benchmark.work import run_job
from apic_gym.sb3 import ActiveParticlesVecEnv

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FREE = str(Path(__file__).with_name("free.toml"))
OPTIONS = {"PPO": {"n_steps": 7, "batch_size": 7, "n_epochs": 1}, "SAC": {"buffer_size": 50}}
both = pytest.mark.parametrize("name", OPTIONS)


def trained(name, env, seed=0, callback=None):
    options = {"policy_kwargs": {"net_arch": [4]}, "seed": seed, **OPTIONS[name]}
    return getattr(sb3, name)("MlpPolicy", env, **options).learn(28, callback)


def normalised(name, task, seed=0, callback=None, **options):
    env = VecNormalize(ActiveParticlesVecEnv(2, task), **options)
    return trained(name, env, seed, callback), env


def cost(policy, task, **options):
    return evaluate(policy, task, 3, **options).mean


def by_hand(model, task, statistics=None):
    prepare = statistics.normalize_obs if statistics else np.asarray
    return pytest.approx(
        cost(lambda obs: model.predict(prepare(obs), deterministic=True), task), 1e-5
    )


@both
@pytest.mark.parametrize("rewards_only", [False, True])
def test_an_unnormalised_model_ignores_another_models_statistics(
    name, rewards_only, task, tmp_path
):
    normalised(name, task)[1].save(tmp_path / "vecnormalize.pkl")
    if rewards_only:
        model, _ = normalised(name, task, norm_obs=False)
    else:
        model = trained(name, ActiveParticlesVecEnv(2, task))
    model.save(tmp_path / "plain")
    assert cost(load_agent(tmp_path / "plain"), task) == by_hand(model, task) == cost(model, task)


@both
def test_each_model_finds_its_own_file_and_says_which(name, task, tmp_path, caplog):
    pairs = [normalised(name, task, seed) for seed in (0, 1)]
    files = [tmp_path / "vecnormalize.pkl", tmp_path / "second-vecnormalize.pkl"]
    for (_, env), file in zip(pairs, files, strict=True):
        env.save(file)
    for (model, env), file in zip(pairs, files, strict=True):
        model.save(tmp_path / "model")
        assert cost(load_agent(tmp_path / "model"), task) == by_hand(model, task, env)
        assert caplog.messages[-1].endswith(str(file))


@both
def test_a_normalised_model_without_its_own_file_draws_a_warning(name, task, tmp_path):
    normalised(name, task)[0].save(tmp_path / "model")
    for _ in "alone", "beside another's":
        with pytest.warns(RuntimeWarning, match="no file beside it holds its statistics"):
            assert load_agent(tmp_path / "model").statistics is None
        normalised(name, task, seed=1)[1].save(tmp_path / "vecnormalize.pkl")


@both
def test_a_model_in_memory_uses_the_statistics_of_its_env(name, task, tmp_path):
    model, env = normalised(name, task)
    assert cost(model, task) == by_hand(model, task, env) != by_hand(model, task).expected
    model.save(tmp_path / "model")
    with pytest.warns(RuntimeWarning, match="trained under VecNormalize"):
        cost(type(model).load(tmp_path / "model"), task)


@both
def test_checkpoints_and_the_layout_of_rl_zoo3_are_understood(name, task, tmp_path):
    saving = CheckpointCallback(6, str(tmp_path), save_vecnormalize=True)
    model, env = normalised(name, task, callback=saving)
    agent = load_agent(tmp_path / "rl_model_12_steps.zip")
    assert agent.statistics_file.name == "rl_model_vecnormalize_12_steps.pkl"

    run = tmp_path / "Task-v0_1"
    (run / "Task-v0").mkdir(parents=True)
    (run / "Task-v0" / "args.yml").touch()
    env.save(file := run / "Task-v0" / "vecnormalize.pkl")
    model.save(run / "Task-v0.zip")
    shutil.copy(tmp_path / "rl_model_12_steps.zip", run / "best_model.zip")
    assert load_agent(run / "best_model.zip").statistics_file == file
    assert cost(load_agent(run), task) == by_hand(model, task, env)


def test_statistics_saved_later_apply_with_a_warning_in_a_benchmark_too(task, tmp_path):
    model, env = normalised("PPO", task)
    model.save(tmp_path / "model")
    env.step(np.zeros((2, 4)))
    env.save(tmp_path / "vecnormalize.pkl")
    with pytest.warns(RuntimeWarning, match="nothing shows that they are its own"):
        jobs = plan_jobs([str(tmp_path / "model.zip")], [FREE], 1, None, 3)
    outcome = run_job(jobs[-1])
    assert outcome["score"]["cost"] == by_hand(model, task, env)
    assert "nothing shows" in outcome["warnings"][0]


def test_other_action_bounds_are_mapped_with_a_warning_or_by_their_wrapper(task):
    def wider(env):
        return gym.wrappers.RescaleAction(env, np.float32(-3), np.float32(5))

    model = trained("SAC", wider(gym.make("ActiveParticles-v0", task=task)))
    expected = cost(lambda obs: (model.predict(obs, deterministic=True)[0] - 1) / 4, task)
    assert cost(model, task, wrappers=[wider]) == pytest.approx(expected, 1e-4)
    with pytest.warns(RuntimeWarning, match=r"actions lie in \[-3, 5\]"):
        assert cost(model, task) == pytest.approx(expected, 1e-4)


def test_a_model_remembers_its_max_control_and_its_observations(task, tmp_path):
    trained("PPO", gym.make("ActiveParticles-v0", task=task)).save(tmp_path / "model")
    with pytest.warns(RuntimeWarning, match="made for max_control = 4"):
        cost(load_agent(tmp_path / "model"), task.replace(max_control=1.0))
    model = trained("PPO", gym.wrappers.NormalizeObservation(gym.make("DoubleWell-v0")))
    with pytest.warns(RuntimeWarning, match="pass the wrappers"):
        cost(model, "double-well")


def test_a_models_predict_scores_as_the_model(task):
    model, _ = normalised("PPO", task)
    deterministic = functools.partial(model.predict, deterministic=True)
    assert cost(model.predict, task) == cost(deterministic, task) == cost(model, task)
    assert cost(model.policy.predict, task) == by_hand(model, task)


def test_a_models_predict_samples_if_deterministic_is_false(task):
    model = trained("PPO", ActiveParticlesVecEnv(2, task))
    sampling = functools.partial(model.predict, deterministic=False)
    assert cost(sampling, task) != cost(sampling, task)


def test_a_model_of_images_is_scored_behind_its_wrapper(task):
    def as_image(env):
        space = gym.spaces.Box(0, 255, (6, 5, 3), np.uint8)
        return gym.wrappers.TransformObservation(
            env, lambda obs: np.resize(np.abs(99 * obs), space.shape).astype(np.uint8), space
        )

    model = trained("SAC", as_image(gym.make("ActiveParticles-v0", task=task)))
    assert model.observation_space.shape == (3, 6, 5)
    expected = cost(lambda obs: model.predict(obs, deterministic=True), task, wrappers=[as_image])
    assert cost(model, task, wrappers=[as_image]) == pytest.approx(expected, 1e-4)


def test_a_model_of_another_library_loads_with_it_or_gets_advice(task, tmp_path, monkeypatch):
    class Policy(sb3.ppo.MlpPolicy):
        __module__ = "sb3_contrib.other.policies"

    class Other(sb3.PPO):
        policy_aliases = {"MlpPolicy": Policy}  # noqa: RUF012

    Other("MlpPolicy", ActiveParticlesVecEnv(2, task)).save(tmp_path / "other")
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    with pytest.raises(ValueError, match=r"needs sb3-contrib.*module:factory"):
        load_agent(tmp_path / "other")
    contrib = types.SimpleNamespace(__all__=["Other"], Other=Other)
    monkeypatch.setitem(sys.modules, "sb3_contrib", contrib)
    assert type(load_agent(tmp_path / "other").model) is Other
    Other._setup_model = None
    with pytest.raises(ValueError, match=r"does not load as Other.*module:factory"):
        load_agent(tmp_path / "other")


@pytest.mark.parametrize("name", ["PPO", "SAC", "TD3"])
def test_a_stock_learner_keeps_the_librarys_settings_for_adam(name, task, monkeypatch):
    def settings(model):
        optimizer = getattr(model.policy, "actor", model.policy).optimizer
        return [optimizer.defaults[key] for key in ("eps", "betas", "weight_decay")]

    algorithm = getattr(sb3, name)
    monkeypatch.setattr(algorithm, "learn", lambda *_, **__: None)
    stock = run_learner(f"stock-{name.lower()}", task, 0, 1).model
    assert settings(stock) == settings(algorithm("MlpPolicy", ActiveParticlesVecEnv(2, task)))
