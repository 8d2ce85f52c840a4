"""Scoring with action repeat, checked against a user's own loop over an env with that repeat."""

import functools
import json
import sys
import types

import gymnasium as gym
import numpy as np
import pytest

import apic_gym as ag
from apic_baselines import evaluate, load_agent, rollout, team
from apic_baselines._apps.benchmark.plan import plan_jobs
from apic_baselines._cli import main

# Two particles. Some episodes stop early, and the repeat 3 does not divide the 8 steps.
TASK = ag.Task(
    terminal_cost=ag.Target(weight=2.0),
    stop=ag.Ball(0.0, 0.5, outside=True),
    start=[[0.1], [-0.1]],
    diffusion=0.3,
    horizon=0.8,
    dt=0.1,
    max_control=1.0,
)
EPISODES = 8
TASK_FILE = """
start = [[1.0]]
diffusion = 0.1
horizon = 0.8
dt = 0.1
terminal_cost = { type = "target" }
"""


def formula(obs):
    return 0.2 - 5 * obs[..., :-1]


class Integrator:
    """Its action depends on how often it has been called."""

    def reset(self):
        self.integral = 0.0

    def __call__(self, obs):
        self.integral += np.ravel(obs)[0] + 0.1
        return np.full(2, -self.integral)


class BatchesOnly:
    def predict(self, obs):
        assert obs.ndim > 1
        return formula(obs)


def own_loop(policy, repeat, wrappers=()):
    env = gym.make("ActiveParticles-v0", task=TASK, action_repeat=repeat)
    for wrapper in wrappers:
        env = wrapper(env)
    costs = []
    for seed in range(EPISODES):
        obs, terminated = env.reset(seed=seed)[0], False
        getattr(policy, "reset", lambda: None)()
        while not terminated:
            obs, _, terminated, _, info = env.step(policy(obs))
        costs.append(info["cost"])
    return pytest.approx(costs, rel=1e-5)


def costs(policy, **options):
    return evaluate(policy, TASK, EPISODES, **options).costs


@pytest.mark.parametrize(
    ("policy", "alone"), [(formula, formula), (BatchesOnly(), formula), (Integrator(),) * 2]
)
def test_a_policy_costs_what_it_does_in_its_own_loop(policy, alone):
    assert costs(policy, action_repeat=3) == own_loop(alone, 3)
    assert costs(policy) == own_loop(alone, 1)
    assert costs(policy) != own_loop(alone, 3)


@pytest.mark.parametrize("takes_batches", [False, True])
def test_wrappers_see_one_step_for_each_decision(takes_batches):
    # The first wrapper counts calls of `step`, and divides by the length in the env's spec.
    wrappers = [
        functools.partial(gym.wrappers.TimeAwareObservation, normalize_time=True),
        functools.partial(gym.wrappers.FrameStackObservation, stack_size=2),
    ]

    def batched(frames):
        return frames[:, 1, -1:] - frames[:, 0, :2]

    def alone(frames):
        return batched(frames[None])[0]

    policy = batched if takes_batches else alone
    assert costs(policy, wrappers=wrappers, action_repeat=3) == own_loop(alone, 3, wrappers)


@pytest.mark.slow
def test_what_is_recorded_equals_that_of_a_policy_that_holds_its_own_actions():
    class Holding:
        def __call__(self, obs):
            if round(obs[-1] * TASK.n_steps) % 3 == 0:
                self.action = formula(obs)
            return self.action

    held, expected = rollout(formula, TASK, 16, action_repeat=3), rollout(Holding(), TASK, 16)
    assert set(held.lengths) - {3, 6, 8} and 8 in held.lengths  # Stops fall inside repeats.
    for name, array in vars(expected).items():
        np.testing.assert_allclose(getattr(held, name), array, atol=1e-5, err_msg=name)

    score = evaluate(formula, TASK, 16, optimum=0.3, action_repeat=3)
    expected = evaluate(Holding(), TASK, 16, optimum=0.3)
    assert 0 < score.clipped == expected.clipped
    assert score.regret.value == pytest.approx(expected.regret.value, rel=1e-4)
    assert score.regret.value != pytest.approx(score.mean / 0.3, rel=1e-3)  # The variate counts.


def test_a_policy_is_scored_with_its_own_repeat_unless_another_is_given():
    policy = BatchesOnly()
    policy.action_space = ag.ActiveParticlesEnv(TASK, action_repeat=3).action_space
    for form in policy, policy.predict, functools.partial(policy.predict):
        assert costs(form) == own_loop(formula, 3)
    assert costs(policy, action_repeat=1) == own_loop(formula, 1)
    policy.action_repeat = 1
    assert costs(policy) == own_loop(formula, 1)


def test_a_bad_repeat_is_refused():
    with pytest.raises(ValueError, match=r"^action_repeat must be a whole number"):
        rollout(formula, TASK, action_repeat=0)
    with pytest.raises(ValueError, match="the policy's action_repeat must be a whole number"):
        costs(types.SimpleNamespace(predict=formula, action_repeat=2.5))


@pytest.mark.slow
def test_a_team_has_the_repeat_of_its_members():
    def members(*repeats):
        policies = [types.SimpleNamespace(predict=formula, action_repeat=r) for r in repeats]
        return team({"particle_0": policies[0], "particle_1": policies[1]}, TASK, 0)

    assert costs(members(3, None)) == own_loop(formula, 3)
    assert costs(members(None, None)) == own_loop(formula, 1)
    assert costs(members(2, 4), action_repeat=3) == own_loop(formula, 3)
    with pytest.raises(ValueError, match=r"action repeats \[2, 4\]"):
        costs(members(2, 4))


def test_the_repeat_enters_the_keys_of_the_users_jobs_alone(commands):
    def keys(repeat):
        jobs = plan_jobs(["lq", "held:plain"], ["task.toml"], 1, None, 4, action_repeat=repeat)
        return [job.key for job in jobs]

    optimum, built_in, users = zip(*map(keys, [None, 1, 3]), strict=True)
    assert (len(set(optimum)), len(set(built_in)), len(set(users))) == (1, 1, 3)


@pytest.mark.parametrize("command", [["evaluate", "lq"], ["benchmark", "--agents", "lq"]])
def test_the_flag_is_refused_if_it_would_apply_to_no_agent(command, commands, capsys):
    assert main([*command, "--action-repeat", "3"]) == 1
    assert "--action-repeat is for saved agents" in capsys.readouterr().err


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """A working folder with a task and factories. `Table` fails if it is called too often."""
    (tmp_path / "task.toml").write_text(TASK_FILE)
    (tmp_path / "held.py").write_text(
        "class Table:\n"
        "    def reset(self):\n"
        "        self.gains = [0.3, 0.2, 0.1]\n"
        "    def __call__(self, obs):\n"
        "        return -self.gains.pop() * obs[:-1]\n"
        "class Declared(Table):\n"
        "    action_repeat = 3\n"
        "plain = lambda task, seed: Table()\n"
        "declared = lambda task, seed: Declared()\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("held")
    del sys.modules["held"]


@pytest.mark.slow
def test_the_evaluate_command_holds_the_agents_actions_but_not_the_controllers(commands, capsys):
    def rows(*arguments):
        assert main(["evaluate", "--task", "task.toml", "--episodes", "16", *arguments]) == 0
        return {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}

    expected = str(evaluate(commands.Table(), "task.toml", 16, action_repeat=3).regret)
    own, given = rows("held:declared", "lq"), rows("held:plain", "lq", "--action-repeat", "3")
    assert expected in own["held:declared"] and expected in given["held:plain"]
    assert own["lq"].split()[:5] == given["lq"].split()[:5]


@pytest.mark.slow
def test_the_benchmark_scores_with_the_repeat_and_records_it(commands, tmp_path):
    def runs(*arguments):
        options = "--tasks task.toml --seeds 1 --episodes 8 --workers 1 --out out --agents lq"
        assert main(["benchmark", *options.split(), *arguments]) == 0
        return json.loads((tmp_path / "out/results.json").read_text())["runs"]

    for flag, repeat in ([], 3), (["--action-repeat", "4"], 4):
        built_in, users = runs("held:declared", *flag)
        assert (built_in["action_repeat"], users["action_repeat"]) == (1, repeat)
        expected = evaluate(commands.Table(), "task.toml", 8, action_repeat=repeat).mean
        assert users["cost"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_render_and_compare_use_an_agents_own_repeat(commands, tmp_path):
    common = ["--agent", "held:declared", "--task", "task.toml"]
    assert main(["render", *common, "--out", "held.gif", "--frames", "2"]) == 0
    assert main(["compare", *common, "--steps", "1", "--episodes", "8", "--out", "out"]) == 0
    (file,) = tmp_path.glob("out/*/results.json")
    scored = {each["name"]: each["cost"] for each in json.loads(file.read_text())["policies"]}
    expected = evaluate(commands.Table(), "task.toml", 8, action_repeat=3).mean
    assert scored["held:declared"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["single", "vector"])
def test_a_stable_baselines_model_remembers_the_repeat_of_its_env(kind, tmp_path):
    from stable_baselines3 import PPO

    from apic_gym.sb3 import ActiveParticlesVecEnv

    env = (
        gym.make("ActiveParticles-v0", task=TASK, action_repeat=3)
        if kind == "single"
        else ActiveParticlesVecEnv(2, TASK, action_repeat=3)
    )
    model = PPO("MlpPolicy", env, 0.01, n_steps=8, batch_size=8, seed=0).learn(16)
    model.save(tmp_path / "model.zip")

    def act(obs):
        return model.predict(obs, deterministic=True)[0]

    for form in model, model.predict, load_agent(tmp_path / "model.zip", TASK):
        assert costs(form) == own_loop(act, 3)
    assert costs(model) != own_loop(act, 1)
    sampled = rollout(functools.partial(model.predict, deterministic=False), TASK, EPISODES)
    whole = sampled.controls[sampled.lengths >= 3]
    np.testing.assert_array_equal(whole[:, 0], whole[:, 2])


@pytest.mark.slow
def test_a_model_that_is_trained_through_supersuit_gives_its_team_the_repeat():
    import supersuit
    from stable_baselines3 import PPO

    from apic_gym.multi_agent import parallel_env

    envs = supersuit.pettingzoo_env_to_vec_env_v1(parallel_env(TASK, 0, action_repeat=3))
    envs = supersuit.concat_vec_envs_v1(envs, 1, base_class="stable_baselines3")
    assert team(PPO("MlpPolicy", envs), TASK, 0).action_repeat == 3
