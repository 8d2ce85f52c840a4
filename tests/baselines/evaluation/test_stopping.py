"""Episodes of different lengths in scores, datasets, protocols and training."""

import csv
import json
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest

import apic_gym
from apic_baselines import evaluate, load_agent, make_policy, optimal_cost, rollout, train
from apic_baselines._apps.compare import run
from apic_baselines._cli import main

FILE = str(Path(__file__).with_name("steered.toml"))
TASK = apic_gym.load_task(FILE)


def turning(obs):
    return np.array([-0.3 * np.sin(obs[1])])


@pytest.mark.parametrize("wrappers", [[], [gym.wrappers.RecordEpisodeStatistics]])
def test_a_rollout_holds_the_envs_own_episodes(wrappers):
    played, env = rollout(turning, TASK, 8, wrappers=wrappers), apic_gym.ActiveParticlesEnv(TASK)
    assert len(set(played.lengths)) > 2 and not played.controls[..., 0].any()
    for seed, length in enumerate(played.lengths):
        obs, _ = env.reset(seed=seed)
        for k in range(length):
            obs, _, terminated, _, info = env.step(turning(obs))
            assert terminated == (k == length - 1)
        assert played.costs[seed] == pytest.approx(info["cost"], rel=1e-5)
        assert np.abs(played.positions[seed, length:] - obs[:-1]).max() < 1e-5
        assert not played.controls[seed, length:].any()


@pytest.mark.slow
def test_the_expert_scores_what_the_optimum_says_it_attains():
    regret = evaluate(make_policy("guide", TASK), TASK, 2048).regret
    best = optimal_cost(TASK)
    # The best policy lies about 1% above the bound, and no control lies 40% above it.
    assert regret.reliable and 1 < regret.high < 1.03
    # A reliable optimum may err by 1%, and the interval is narrower than that.
    assert regret.high == pytest.approx(best.attained / best.exact, abs=0.01)


@pytest.mark.slow
def test_a_dataset_and_a_protocol_end_at_the_stop(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    assert main(["dataset", "--task", FILE, "--policy", "guide", "--episodes", "8"]) == 0
    dataset = minari.load_dataset("apic-gym/steered/guide-v0")
    env = dataset.recover_environment()
    for episode, about in zip(dataset, dataset.storage.get_episode_metadata(range(8)), strict=True):
        env.reset(seed=int(about["seed"]))
        _, rewards, ended, *_ = zip(*map(env.step, episode.actions), strict=True)
        assert list(ended) == list(episode.terminations) and ended[-1]
        np.testing.assert_allclose(rewards, episode.rewards, atol=1e-5)
    assert dataset.total_steps < 8 * TASK.n_steps

    assert (
        main(["solve", FILE, "--episodes", "3", "--no-dt-check", "--out", str(tmp_path / "runs")])
        == 0
    )
    with next(tmp_path.glob("runs/*/protocol.csv")).open() as file:
        arrived = [row["episode"] for row in csv.DictReader(file) if float(row["x1"]) >= 1]
    assert arrived == ["0", "1", "2"]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3", "bc", "diffsim"])
def test_each_learner_beats_no_control_and_its_agent_reloads(algorithm, tmp_path):
    # Such short training seldom reaches the stop by chance, so add a terminal cost towards it.
    task = TASK.replace(terminal_cost=apic_gym.Only(apic_gym.Target(1.0), axes=0))
    agent = train(algorithm, task, steps=1000 if algorithm == "bc" else 15_000)
    agent.save(tmp_path / "agent.npz")
    score = evaluate(load_agent(tmp_path / "agent.npz", task), task, 256)
    assert score.mean == evaluate(agent, task, 256).mean
    assert score.mean < 0.7 * evaluate(make_policy("zero", task), task, 256).mean


@pytest.mark.slow
def test_a_comparison_goes_on_without_a_controller_that_declines(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(run, "POLICIES", ("apic-paper", "mppi"))
    command = ["compare", "--task", FILE, "--steps", "320", "--episodes", "4"]
    assert main([*command, "--out", str(tmp_path)]) == 0
    results = json.loads(next(tmp_path.glob("*/results.json")).read_text("utf-8"))
    assert [policy["name"] for policy in results["policies"]] == ["mppi", "ppo", "jax-ppo"]
    assert [each["name"] for each in results["declined"]] == ["apic-paper"]
    assert "apic-paper cannot serve this task: the paper's adjoint" in capsys.readouterr().err
