import json
import subprocess
import sys

import numpy as np
import pytest
import stable_baselines3 as sb3
from stable_baselines3.common.vec_env import VecNormalize

from apic_baselines import evaluate, load_agent
from apic_baselines._agents.loading import load_user_agent
from apic_gym.sb3 import ActiveParticlesVecEnv


def test_a_saved_agent_reloads_to_the_same_score(agent, task, tmp_path):
    agent.save(tmp_path / "agent.npz")
    for path in tmp_path / "agent.npz", tmp_path:
        loaded = load_agent(path, task)
        assert (evaluate(loaded, task).costs == evaluate(agent, task).costs).all()
        assert loaded.curve == agent.curve


@pytest.mark.slow
def test_a_saved_agent_acts_without_torch(agent, tmp_path):
    agent.save(tmp_path / "agent.npz")
    code = (
        "import sys; sys.modules['torch'] = None; import apic_baselines;"
        "print(apic_baselines.load_agent(sys.argv[1]).predict([0.1] * 5)[0].tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "agent.npz"])
    assert json.loads(printed) == agent.predict([0.1] * 5)[0].tolist()


def test_one_observation_gets_the_action_of_its_row_in_a_batch(agent):
    obs = np.random.default_rng(0).uniform(0, 1, (3, 5))
    actions, state = agent.predict(obs)
    assert (actions.shape, actions.dtype, state) == ((3, 4), np.float32, None)
    np.testing.assert_allclose(agent.predict(obs[1])[0], actions[1], atol=1e-6)
    with pytest.raises(ValueError, match="shape"):
        agent.predict(obs[:, 1:])


@pytest.mark.parametrize("name", ["PPO", "A2C", "SAC", "TD3", "DDPG"])
def test_a_stable_baselines_zip_loads_with_its_statistics(name, task, tmp_path, monkeypatch):
    env = VecNormalize(ActiveParticlesVecEnv(2, task))
    options = {} if name in ("PPO", "A2C") else {"buffer_size": 10}
    model = getattr(sb3, name)("MlpPolicy", env, policy_kwargs={"net_arch": [4]}, **options)
    env.reset()
    env.step(np.ones((2, 4)))
    model.save(tmp_path / "model")
    env.save(tmp_path / "vecnormalize.pkl")

    obs = env.get_original_obs()
    with pytest.warns(RuntimeWarning, match="nothing shows"):  # The model has seen nothing yet.
        action = load_agent(tmp_path / "model", task).predict(obs)[0]
    assert (action == model.predict(env.normalize_obs(obs), deterministic=True)[0]).all()
    assert (action != model.predict(obs, deterministic=True)[0]).any()
    with pytest.raises(ValueError, match="choose the task"):
        load_agent(tmp_path / "model.zip", "default")


def test_an_agent_of_another_task_is_refused(agent, tmp_path):
    agent.save(tmp_path / "agent.npz")
    with pytest.raises(ValueError, match=r"\(2, 2\), but the task has \(5, 2\)"):
        load_agent(tmp_path / "agent.npz", "default")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"apic_agent": json.dumps({"format_version": 99})}, "upgrade apic-gym"),
        ({"w2": np.full((8, 8), np.nan)}, "w2 holds NaN"),
        ({"w3": np.zeros((3, 2))}, "w3 must have shape"),
        ({"w1": np.array([print], object)}, "allow_pickle=False"),
    ],
)
def test_a_corrupt_file_is_refused_with_the_cause(agent, tmp_path, change, cause):
    agent.save(path := tmp_path / "agent.npz")
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(path, **arrays | change)
    with pytest.raises(ValueError, match=cause):
        load_agent(path)


def test_missing_and_cut_files_are_named(agent, tmp_path):
    with pytest.raises(FileNotFoundError, match="no agent file"):
        load_agent(tmp_path / "agent.npz")
    with pytest.raises(ValueError, match="holds 0"):
        load_agent(tmp_path)
    (tmp_path / "agent.npz").write_bytes(agent.to_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        load_agent(tmp_path / "agent.npz")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("no_such_module:make", "cannot import"),
        ("math:make", "cannot import"),
        ("math:pi", r"function from \(task, seed\)"),
        ("math:sqrt", r"function from \(task, seed\)"),
        ("operator:is_", "must return an agent with .predict, not bool"),
    ],
)
def test_an_invalid_factory_is_refused_with_the_cause(task, source, cause):
    with pytest.raises(ValueError, match=cause):
        load_user_agent(source, task, 0)
