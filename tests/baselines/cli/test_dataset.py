import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import minari
import numpy as np
import pytest

from apic_baselines import evaluate, make_policy
from apic_baselines._cli import main

FREE = Path(__file__).parents[1] / "agents" / "free.toml"


@pytest.fixture(autouse=True)
def datasets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))


def test_the_recovered_env_replays_the_experts_episodes_without_the_task_file(tmp_path):
    copy = Path(shutil.copy(FREE, tmp_path / "my task.toml"))
    assert main(["dataset", "--task", str(copy), "--episodes", "3", "--seed", "5"]) == 0
    copy.unlink()
    assert list(minari.list_local_datasets()) == ["apic-gym/my-task/apic-v0"]
    dataset = minari.load_dataset("apic-gym/my-task/apic-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (3, 30)

    env, costs = dataset.recover_environment(), []
    for episode, about in zip(dataset, dataset.storage.get_episode_metadata(range(3)), strict=True):
        assert (env.reset(seed=int(about["seed"]))[0] == episode.observations[0]).all()
        for k, action in enumerate(episode.actions):
            obs, reward, terminated, truncated, info = env.step(action)
            np.testing.assert_allclose(obs, episode.observations[k + 1], atol=1e-5)
            assert reward == pytest.approx(episode.rewards[k], abs=1e-5)
            assert (terminated, truncated) == (episode.terminations[k], episode.truncations[k])
            assert info == pytest.approx({n: v[k + 1] for n, v in episode.infos.items()}, abs=1e-5)
        costs.append(-episode.rewards.sum())
    scored = evaluate(make_policy("apic", FREE, 5), FREE, 100, 5)
    assert np.abs(np.subtract.outer(costs, scored.costs)).min() > 1e-5
    assert np.abs(np.subtract(costs, scored.mean)).max() < 4 * scored.costs.std()


def test_offline_libraries_find_the_length_and_the_reference_scores():
    assert main(["dataset", "--task", str(FREE), "--policy", "zero", "--episodes", "1"]) == 0
    dataset = minari.load_dataset("apic-gym/free/zero-v0")
    assert dataset.recover_environment().spec.max_episode_steps == 10
    # Uniform controls up to 4 cost 4·(16/3)/2 in work, and add 10·(16/3)·0.1² to each variance.
    at_random = 32 / 3 + 4 * (2.5 + 4 * (16 / 30 + 0.01))
    returns = -np.array([at_random, 10 / 9 + 0.02 * np.log(9)])
    low, high = minari.get_normalized_score(dataset, returns)
    assert (low, high) == (pytest.approx(0, abs=0.12), pytest.approx(1, abs=1e-4))


def test_the_manuals_recipe_for_d3rlpy_pairs_each_action_with_its_observation(monkeypatch):
    manual = (Path(__file__).parents[3] / "docs" / "datasets.md").read_text("utf-8")
    (recipe,) = re.findall(r"(?ms)^```py\n(import d3rlpy.*?)^```", manual)
    command = ["dataset", "--task", str(FREE), "--policy", "lq", "--episodes", "3"]
    assert main([*command, "--id", "apic-gym/default/apic-v0"]) == 0
    # d3rlpy pins an older Gymnasium, so a stand-in receives the arrays.
    d3rlpy = SimpleNamespace(
        dataset=SimpleNamespace(MDPDataset=SimpleNamespace),
        ActionSpace=SimpleNamespace(CONTINUOUS=None),
    )
    monkeypatch.setitem(sys.modules, "d3rlpy", d3rlpy)
    exec(recipe, names := {})
    rows = names["buffer"]
    expected = make_policy("lq", FREE).predict(rows.observations)[0]
    np.testing.assert_allclose(rows.actions, expected, atol=1e-5)
    assert np.flatnonzero(rows.terminals).tolist() == [9, 19, 29]


def test_a_preset_keeps_its_id_and_no_dataset_is_overwritten(capsys):
    command = ["dataset", "--task", "double-well", "--policy", "zero", "--id", "wells-v1"]
    assert main([*command, "--episodes", "1"]) == 0
    assert main([*command, "--episodes", "2"]) == 1
    assert "exists" in capsys.readouterr().err
    dataset = minari.load_dataset("wells-v1")
    assert (dataset.total_episodes, dataset.recover_environment().spec.id) == (1, "DoubleWell-v0")


@pytest.mark.parametrize("name", ["no-version", "../outside-v0", ""])
def test_a_bad_id_is_refused(name, capsys):
    assert main(["dataset", "--id", name]) == 1
    assert "no Minari id" in capsys.readouterr().err


def test_an_interrupted_recording_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("apic_baselines._apps.dataset.writing.play", interrupt)
    assert main(["dataset", "--policy", "zero"]) == 130
    assert not list((tmp_path / "datasets").iterdir())
