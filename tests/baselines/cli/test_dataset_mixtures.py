"""Datasets of any agent, with action noise, and of mixtures."""

import sys
from pathlib import Path

import minari
import numpy as np
import pytest

from apic_baselines import load_agent, make_policy
from apic_baselines._apps.dataset.mixture import plan_mixture
from apic_baselines._apps.dataset.writing import default_id
from apic_baselines._cli import main
from apic_gym import load_task

TESTS = Path(__file__).parents[2]
FREE = TESTS / "baselines/agents/free.toml"
RELEASE = TESTS / "releases/0.2.0"

STOPS = """
diffusion = 0.005
horizon = 1.0
dt = 0.1
max_control = 4.0
start = [[0.0]]
stop = { type = "half-space", normal = [1.0], offset = 1.0 }
"""

FACTORIES = """
import numpy as np


class Counter:
    def __init__(self, task, seed):
        self.reset()

    def reset(self):
        self.calls = 0

    def predict(self, obs):
        self.calls += 1
        return np.full(4, self.calls / 20)


class Recurrent:
    def __init__(self, task, seed):
        pass

    def predict(self, obs, state=None, episode_start=None):
        calls = np.ones((len(obs), 1)) if state is None else state + 1
        return np.tile(calls / 20, 4), calls


def too_large(task, seed):
    return lambda obs: np.full(task.action_size, 50.0)


def wrong_shape(task, seed):
    return lambda obs: np.zeros(3)


def infinite(task, seed):
    return lambda obs: np.full(4, np.inf)


def must_not_run(task, seed):
    raise AssertionError("the factory was called")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    monkeypatch.chdir(tmp_path)
    Path("recorded.py").write_text(FACTORIES, "utf-8")
    yield
    sys.modules.pop("recorded", None)


@pytest.fixture(autouse=True)
def no_reference_scores(monkeypatch):
    """The reference scores need the optimum, and test_dataset.py checks them."""
    monkeypatch.setattr("apic_baselines._apps.dataset.writing._reference_scores", lambda *_: {})


def record(options, *policies, task=FREE):
    name = f"data-v{len(minari.list_local_datasets())}"
    command = ["dataset", "--task", str(task), "--id", name, *options.split()]
    assert main([*command, "--policy", *map(str, policies)]) == 0
    return minari.load_dataset(name)


def metadata(dataset):
    return list(dataset.storage.get_episode_metadata(range(len(dataset))))


def actions(dataset):
    return np.stack([episode.actions for episode in dataset])


def assert_replays(dataset, tolerance):
    env = dataset.recover_environment()
    for episode, about in zip(dataset, metadata(dataset), strict=True):
        first = env.reset(seed=about["seed"])[0]
        obs, rewards, ended, _, _ = zip(*map(env.step, episode.actions), strict=True)
        np.testing.assert_allclose([first, *obs], episode.observations, rtol=0, atol=tolerance)
        np.testing.assert_allclose(rewards, episode.rewards, rtol=0, atol=tolerance + 1e-12)
        assert list(ended) == list(episode.terminations)


def test_each_episode_of_a_mixture_is_played_by_the_policy_that_its_metadata_names():
    options = "--episodes 8 --weights 2 1 1 --action-noise 0 0 0.5 --seed 3"
    dataset = record(options, "lq", "zero", "lq")
    about = metadata(dataset)
    assert [(each["policy"], each["action_noise"]) for each in about] == (
        [("lq", 0)] * 4 + [("zero", 0)] * 2 + [("lq", 0.5)] * 2
    )
    assert dataset.storage.metadata["format_version"] == 2
    assert dataset.storage.metadata["policies"] == [
        {"policy": "lq", "action_noise": 0, "episodes": 4},
        {"policy": "zero", "action_noise": 0, "episodes": 2},
        {"policy": "lq", "action_noise": 0.5, "episodes": 2},
    ]
    for episode, each in zip(dataset, about, strict=True):
        intended = make_policy(each["policy"], FREE).predict(episode.observations[:-1])[0]
        assert np.allclose(episode.actions, intended, atol=1e-5) == (each["action_noise"] == 0)
    # Evaluation uses the lower half of each block of 2³² seeds.
    assert [each["seed"] for each in about] == [3 * 2**32 + 2**31 + i for i in range(8)]
    assert_replays(dataset, 1e-5)


def test_noisy_episodes_store_clipped_actions_and_replay_exactly_up_to_their_stop():
    # A step moves x by about 0.25 ± 0.2, so episodes reach the stop at different steps.
    Path("stops.toml").write_text(STOPS, "utf-8")
    dataset = record("--episodes 6 --action-noise 1", "recorded:too_large", task="stops.toml")
    assert np.abs(np.concatenate([episode.actions for episode in dataset])).max() == 1
    assert len({len(episode) for episode in dataset}) > 1
    assert_replays(dataset, 0)


def test_the_noise_has_the_given_size_and_is_independent_of_the_envs():
    dataset, task = record("--episodes 40 --action-noise 0.2", "zero"), load_task(FREE)
    noise = actions(dataset)
    moves = np.diff([episode.observations[:, :-1] for episode in dataset], axis=1)
    env_noise = moves - noise * task.max_control * task.dt
    limit = 4 / np.sqrt(noise.size)  # Four standard errors of a mean or a correlation.
    assert env_noise.std() == pytest.approx(np.sqrt(2 * task.diffusion * task.dt), rel=limit)
    assert noise.std() == pytest.approx(0.2, rel=limit)
    assert abs(noise.mean()) < 0.2 * limit
    others = env_noise, *(np.roll(noise, 1, axis) for axis in range(3))
    for other in others:
        assert abs(np.corrcoef(noise.ravel(), other.ravel())[0, 1]) < limit


def test_the_seed_determines_the_noise():
    first, again, other = (
        actions(record(f"--episodes 2 --action-noise 0.1 --seed {seed}", "zero"))
        for seed in (0, 0, 1)
    )
    assert (first == again).all()
    assert (first != other).all()


@pytest.mark.parametrize("source", ["recorded:Counter", "recorded:Recurrent"])
def test_a_policy_with_memory_starts_afresh_in_each_episode(source):
    options = "--episodes 6 --action-noise 0 0.01"
    dataset = record(options, source, source)
    # The same seeds give `zero` the same noise, although its episodes run in parallel.
    intended = actions(dataset) - actions(record(options, "zero", "zero"))
    counted = np.broadcast_to(np.arange(1, 11)[:, None] / 20, (6, 10, 4))
    np.testing.assert_allclose(intended, counted, atol=1e-6)
    assert {each["policy"] for each in metadata(dataset)} == {source}


def test_an_action_out_of_range_is_clipped_before_the_noise_is_added():
    applied = actions(record("--episodes 2 --action-noise 0.1", "recorded:too_large"))
    noise = actions(record("--episodes 2 --action-noise 0.1", "zero"))
    np.testing.assert_allclose(applied, np.minimum(1 + noise, 1), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("file", ["train/td3.npz", "sb3/model.zip"])
def test_a_saved_agent_is_recorded_with_the_envs_own_observations(file):
    path, task = RELEASE / file, RELEASE / "small.toml"
    dataset = record("--episodes 4 --action-noise 0 0.1", path, path, task=task)
    intended = load_agent(path, task).predict(dataset[0].observations[:-1], deterministic=True)[0]
    np.testing.assert_allclose(dataset[0].actions, intended, atol=1e-5)
    assert {each["policy"] for each in metadata(dataset)} == {path.stem}
    assert_replays(dataset, 1e-5)


@pytest.mark.parametrize(
    ("weights", "episodes", "counts"),
    [
        (None, 10, [4, 3, 3]),
        ([0.1, 0.2, 0.7], 10, [1, 2, 7]),
        ([14, 27, 59], 10, [1, 3, 6]),
        ([1, 1, 2], 10**15, [25 * 10**13, 25 * 10**13, 5 * 10**14]),
    ],
)
def test_the_shares_are_rounded_by_largest_remainder(weights, episodes, counts):
    assert [c.episodes for c in plan_mixture(["zero"] * 3, [0], weights, episodes)] == counts


@pytest.mark.parametrize(
    ("sources", "noise", "name"),
    [
        (["apic-paper"], 0, "apic-paper"),
        (["lq"], 0.25, "lq-noise-0p25"),
        (["runs/my agent.npz"], 0, "my-agent"),
        (["runs/lq.npz"], 0, "runs-lq-npz"),
        (["own_agent:make"], 0, "own_agent-make"),
        (["."], 0, "agent"),
        (["lq", "zero"], 0.1, "mixture"),
    ],
)
def test_the_default_id_names_the_policy_and_its_noise(sources, noise, name):
    mixture = plan_mixture(sources, [noise], None, 10)
    assert default_id("default", mixture) == f"apic-gym/default/{name}-v0"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("apic --action-noise 0 0.1", "repeat its name"),
        ("apic --action-noise -0.1", "--action-noise"),
        ("apic --action-noise nan", "--action-noise"),
        ("apic lq --weights 1", "one value for each policy"),
        ("apic lq --weights 1 0", "--weights"),
        ("apic lq --weights 1 inf", "--weights"),
        ("apic lq --weights 1000 1", "lq would get none"),
        ("apic recorded:must_not_run lqr", "no controller or agent file lqr"),
        ("apic recorded:must_not_run recorded:absent", "cannot import"),
        ("apic recorded:must_not_run recorded.py", "no saved agent"),
        ("apic recorded:wrong_shape", "shape (4,)"),
        ("apic recorded:infinite --action-noise 0.1", "finite"),
    ],
)
def test_bad_input_is_refused_before_anything_is_solved(options, message, capsys, monkeypatch):
    def refuse(*arguments, **keywords):
        raise AssertionError("a controller was built")

    monkeypatch.setattr("apic_baselines._apps.dataset.mixture.make_policy", refuse)
    assert main(["dataset", "--task", str(FREE), "--policy", *options.split()]) == 1
    assert message in capsys.readouterr().err
    assert not list(Path("datasets").glob("*"))
