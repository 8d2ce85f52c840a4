"""Controllers, learners, datasets and commands serve the other actuators, or decline in a line."""

import minari
import numpy as np
import pytest
from stable_baselines3 import DQN

import apic_gym as ag
from apic_baselines import diagnose, evaluate, load_agent, make_policy, rollout, team, train
from apic_baselines._apps.play.game import Game
from apic_baselines._cli import main
from apic_baselines._optimum.api import scoring_optimum
from apic_gym._files.schema import to_toml

TURNS = ag.Task(
    potential=ag.DoubleWell(0.3),
    terminal_cost=ag.Target(1.0, 3.0),
    start=[[-1.0]],
    actuator=ag.Choices([[-3.0], [0.0], [3.0]]),
    control_weight=0.1,
    diffusion=0.0,
    ambient_diffusion=0.05,
    horizon=1.0,
    dt=0.05,
)
SWIMMER = TURNS.replace(actuator=ag.Propulsion(3.0))


def cost(policy, task=TURNS):
    return evaluate(policy, task, 64).mean


@pytest.fixture
def task_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "turns.toml").write_text(to_toml(TURNS))
    return "turns.toml"


def test_optimal_scores_one_and_zero_applies_no_control():
    score = evaluate(make_policy("optimal", TURNS), TURNS, 1024).regret
    assert score.against == "exact" and score.low < 1 < score.high < 1.1
    assert not rollout(make_policy("zero", TURNS), TURNS).controls.any()


@pytest.mark.slow
@pytest.mark.parametrize("task", [TURNS, SWIMMER])
@pytest.mark.parametrize("name", ["lq", "mppi"])
def test_the_general_controllers_beat_no_control(name, task):
    assert cost(make_policy(name, task), task) < cost(make_policy("zero", task), task) / 4


@pytest.mark.parametrize("name", ["apic", "apic-paper", "guide", "pontryagin"])
def test_the_others_decline_in_one_line(name):
    with pytest.raises(ValueError, match=r"^[^\n]*use optimal$"):
        make_policy(name, TURNS)


def test_a_controller_that_does_worse_than_none_warns():
    task = SWIMMER.replace(running_cost=ag.Target(-1.0, 50.0))  # The regulator ignores this cost.
    with pytest.warns(RuntimeWarning, match="worse than no control"):
        evaluate(make_policy("lq", task), task, 8)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["jax-ppo", "jax-td3", "ppo"])
def test_a_learner_learns_discrete_actions_and_its_file_keeps_them(algorithm, tmp_path):
    train(algorithm, TURNS, steps=2**15).save(tmp_path / "agent.npz")
    agent = load_agent(tmp_path / "agent.npz", TURNS)
    assert cost(agent) < cost(make_policy("zero", TURNS)) / 4
    assert ag.ActiveParticlesEnv(TURNS).action_space.contains(agent.predict([0.0, 0.0])[0])
    assert cost(team(agent, TURNS)) == cost(agent)
    for other in SWIMMER, TURNS.replace(actuator=ag.Choices([[0.0], [1.0]])):
        with pytest.raises(ValueError, match="was trained for"):
            load_agent(tmp_path / "agent.npz", other)


@pytest.mark.parametrize("algorithm", ["sac", "diffsim"])
def test_a_learner_that_cannot_says_which_can(algorithm):
    with pytest.raises(ValueError, match="use jax-ppo"):
        train(algorithm, TURNS)


@pytest.mark.slow
def test_a_dqn_is_loaded_scored_and_diagnosed(tmp_path):
    model = DQN("MlpPolicy", ag.ActiveParticlesEnv(TURNS), gamma=1.0, seed=0).learn(200)
    model.save(tmp_path / "dqn.zip")
    agent = load_agent(tmp_path / "dqn.zip", TURNS)
    assert cost(agent) == cost(lambda obs: model.predict(obs, deterministic=True)[0])
    report = diagnose(agent, TURNS, 64)
    assert report.lost[-1] == pytest.approx(cost(agent) - report.optimum, rel=0.1)
    inputs = model.policy.obs_to_tensor(np.float32([-1, 0]))[0]
    assert report.critic.predicted[0, 0] == pytest.approx(-model.q_net(inputs).max().item(), 1e-4)
    assert "share of each choice" in report.plot().axes[2].get_ylabel()


@pytest.mark.slow
def test_a_dataset_of_discrete_actions_replays(task_file, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    options = "--episodes 2 --action-noise 0.5 --id lab/turns-v0"
    assert main(["dataset", "--task", task_file, *options.split()]) == 0
    dataset = minari.load_dataset("lab/turns-v0")
    env, (about,) = dataset.recover_environment(), dataset.storage.get_episode_metadata([0])
    env.reset(seed=int(about["seed"]))
    assert dataset[0].actions.dtype == np.int64 and about["policy"] == "optimal"
    rewards = [env.step(action)[1] for action in dataset[0].actions]
    np.testing.assert_allclose(rewards, dataset[0].rewards, atol=1e-5)


@pytest.mark.slow
def test_solve_saves_a_law_of_the_three_choices(task_file, tmp_path):
    assert main(["solve", task_file, "--no-dt-check"]) == 0
    (table,) = tmp_path.glob("runs/*/feedback.npz")
    assert set(np.load(table)["control"].ravel()) == {-3.0, 0.0, 3.0}


def test_a_players_push_becomes_the_nearest_choice():
    game = Game(TURNS, make_policy("zero", TURNS), "zero", scoring_optimum(TURNS))
    game.start()
    for push in 1.0, 2.0:
        game.step(np.array([[push]]))
    assert game.totals["work"] == pytest.approx(9 * TURNS.dt)
