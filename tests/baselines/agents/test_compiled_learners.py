"""jax-ppo and jax-td3: what they learn, their hyperparameters, their logs and their checkpoints."""

import csv
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import apic_gym as ag
from apic_baselines import evaluate, load_agent, make_policy, train
from apic_baselines._agents.compiled import env, loop
from apic_baselines._agents.learners import jax_ppo
from apic_baselines._agents.training import Training
from apic_baselines._cli import main
from apic_gym._files.schema import to_toml
from apic_gym._interface import play_in_lockstep
from bound import lower_bound

LEARNERS = "jax-ppo", pytest.param("jax-td3", marks=pytest.mark.slow)
NUMBERS = {"start": [[0.0]], "diffusion": 0.01, "horizon": 1.0, "dt": 0.1}
LINE = ag.Task(terminal_cost=ag.Target(1.0, 2.0), **NUMBERS)


def gap_closed(agent, task):
    """The least fraction of the way from no control to the best policy that the agent has come."""
    best = lower_bound(task)
    idle, regret = (
        evaluate(each, task, 256, optimum=best).regret
        for each in (make_policy("zero", task), agent)
    )

    def cost(regret, value):
        return value * best.value if regret.kind == "ratio" else value + best.value

    return (cost(idle, idle.value) - cost(regret, regret.high)) / (
        cost(idle, idle.value) - best.attained
    )


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_learner_reaches_the_optimum_and_its_file_acts_alike(learner, tmp_path):
    agent = train(learner, LINE, steps=12_000)
    assert gap_closed(agent, LINE) > 0.98
    assert agent.curve[0][0] == 0 and 12_000 <= agent.curve[-1][0] < 12_600
    agent.save(tmp_path / "agent.npz")
    obs = np.random.default_rng(0).random((5, 2))
    loaded = load_agent(tmp_path / "agent.npz", LINE)
    np.testing.assert_array_equal(loaded.predict(obs)[0], agent.predict(obs)[0])


@pytest.mark.slow
def test_jax_ppo_comes_near_the_optimum_of_a_preset_within_the_suites_budget():
    agent = train("jax-ppo", "moving-barrier", steps=2**19)
    assert evaluate(agent, "moving-barrier", 256).regret.high < 1.12


def test_a_large_budget_changes_only_the_defaults_that_the_user_left(monkeypatch):
    monkeypatch.setattr(loop, "run", lambda algorithm, settings, training: settings)
    small, large = (train("jax-ppo", LINE, steps=steps, epochs=5) for steps in (10**4, 10**6))
    assert small == jax_ppo.Settings(epochs=5)
    assert large.epochs == 5
    assert large.episodes > small.episodes and large.last_noise < small.last_noise
    assert train("jax-ppo", LINE.replace(dt=0.001), steps=10**4).decisions > small.decisions


def test_a_small_trial_that_is_costly_by_chance_does_not_set_the_unit_of_action():
    added = 100 * np.array(env._TRIAL_SIZES[1:]) ** 2
    added[1] = 3.0
    assert env._size_that_adds(1.0, added) == pytest.approx(0.1)


MICRON, JOULE = 1e-6, 4e-21
KINDS = {
    "negative costs": LINE.replace(running_cost=ag.Constant(-5.0)),
    "a large offset": LINE.replace(running_cost=ag.Constant(50.0)),
    "a reward alone": LINE.replace(terminal_cost=ag.GaussianMixture([[0.6]], -3.0, 0.04)),
    "a needlessly wide action space": LINE.replace(max_control=3000.0),
    "SI units": LINE.replace(
        terminal_cost=ag.Target(MICRON, 2 * JOULE / MICRON**2),
        diffusion=0.01 * MICRON**2,
        control_weight=JOULE / MICRON**2,
        max_control=10 * MICRON,
    ),
    "across a periodic boundary": LINE.replace(
        space=ag.Periodic([[0, 4]]), start=[[0.3]], terminal_cost=ag.Target(3.3, 2.0)
    ),
    "a stop": ag.Task(
        running_cost=ag.Constant(2.0), stop=ag.HalfSpace([1], 1), **NUMBERS | {"horizon": 3.0}
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_one_setting_serves_each_kind_of_task(learner, kind):
    task = KINDS[kind]
    # TD3's critics work on a logarithmic scale, on which this offset leaves only 1% to be gained.
    # Three seeds closed 88 to 95% of that gap.
    least = 0.85 if (learner, kind) == ("jax-td3", "a large offset") else 0.9
    assert gap_closed(train(learner, task, steps=30_000), task) > least


@pytest.mark.slow
def test_episodes_in_lockstep_are_those_of_the_env():
    task = KINDS["a stop"].replace(diffusion=0.0, terminal_cost=ag.Target(0.5), max_control=1.0)
    actions = jnp.array([[0.0], [0.7]])  # The first never stops, and the second stops in step 15.
    seen = play_in_lockstep(task, lambda i, obs: (actions, None), jax.random.key(0), 2, repeat=4)
    for i, action in enumerate(actions):
        played = ag.run_episodes(task, lambda *_, a=action: a, jax.random.key(0)[None])
        assert seen.steps[:, i].sum() == played.lengths == (30, 15)[i]
        assert seen.costs[:, i].sum() == pytest.approx(played.totals.cost.item(), rel=1e-5)
        np.testing.assert_allclose(seen.observations[-1, i], played.observations[0, -1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("learner", LEARNERS)
def test_episodes_that_diverge_do_not_spoil_the_agent(learner):
    task = LINE.replace(potential=lambda x: jnp.where(x[0, 0] < -0.3, jnp.nan, 0) * x[0, 0])
    task = task.replace(diffusion=1e-4)
    assert evaluate(train(learner, task, steps=30_000), task).mean < 0.5  # The optimum is 0.4.


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_resumed_run_ends_as_an_uninterrupted_one_does(learner, tmp_path, monkeypatch):
    whole = train(learner, LINE, 3, 2000, folder=tmp_path / "whole")
    report = Training.report

    def interrupt(self, done, agent):
        if done > 1000:
            raise KeyboardInterrupt
        report(self, done, agent)

    with monkeypatch.context() as patch:
        patch.setattr(Training, "report", interrupt)
        patch.setattr(loop, "_CHECKPOINT_SECONDS", -1)
        with pytest.raises(KeyboardInterrupt):
            train(learner, LINE, 3, 2000, folder=tmp_path / "parts")
    assert 0 < load_agent(tmp_path / "parts").curve[-1][0] <= 1000
    with pytest.raises(ValueError, match="differs in its seed"):
        train(learner, LINE, 4, 2000, folder=tmp_path / "parts")
    # A later release may have other defaults, and the run must keep its own.
    monkeypatch.setattr(jax_ppo, "_defaults_for", lambda training: {"epochs": 1})
    resumed = train(learner, LINE, 3, 2000, folder=tmp_path / "parts")
    assert resumed.curve == whole.curve
    jax.tree.map(np.testing.assert_array_equal, resumed.network, whole.network)
    assert (tmp_path / "parts/log.csv").read_text() == (tmp_path / "whole/log.csv").read_text()

    (tmp_path / "parts/checkpoint.state").write_bytes(b"damaged")
    with pytest.raises(ValueError, match="cannot resume"):
        train(learner, LINE, 3, 2000, folder=tmp_path / "parts")


def test_the_command_passes_hyperparameters_and_logs_to_csv_and_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from tensorboard.util.tensor_util import make_ndarray

    (file := tmp_path / "line.toml").write_text(to_toml(LINE))
    command = ["train", "jax-ppo", "--task", str(file), "--steps", "2000"]
    command += ["--set", "first_noise=0.5", "last_noise=0.5"]
    assert main([*command, "--out", str(tmp_path / "runs")]) == 0
    (folder,) = (tmp_path / "runs").iterdir()
    assert main([*command, "--resume", str(folder)]) == 0
    assert main([*command, "clip_range=0.1", "--resume", str(folder)]) == 1

    rows = list(csv.DictReader((folder / "log.csv").read_text().splitlines()))
    assert {"kl", "explained_variance", "policy_loss", "value_loss"} < rows[0].keys()
    assert max(float(row["noise"]) for row in rows) <= 0.5 / 4  # The unit is at most a quarter.
    assert all(float(row["kl"]) > 0 for row in rows)
    events = EventAccumulator(str(folder / "tensorboard"), {"tensors": 0}).Reload().Tensors("kl")
    assert [event.step for event in events] == [int(row["steps"]) for row in rows]
    assert make_ndarray(events[-1].tensor_proto) == pytest.approx(float(rows[-1]["kl"]))


@pytest.mark.parametrize(
    ("learner", "given", "cause"),
    [
        ("jax-ppo", {"gamma": 0.9}, "no hyperparameter 'gamma': it takes decisions"),
        ("jax-ppo", {"gae_lambda": 1.5}, "gae_lambda must be at most 1"),
        ("jax-td3", {"width": 2.5}, "width must be"),
        ("jax-td3", {"learning_rate": -1}, "learning_rate must be"),
        ("diffsim", {"width": 8}, "diffsim does not take width"),
    ],
)
def test_a_bad_hyperparameter_is_named(learner, given, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        train(learner, LINE, **given)


@pytest.mark.slow
def test_compare_runs_without_torch(tmp_path):
    (tmp_path / "line.toml").write_text(to_toml(LINE))
    code = (
        "import sys; sys.modules.update(torch=None, stable_baselines3=None, imageio_ffmpeg=None); "
        "from apic_baselines._cli import main; "
        "sys.exit(main('compare --task line.toml --steps 2000 --episodes 4'.split()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "\njax-ppo " in done.stdout and "\nppo " not in done.stdout
    assert [file.name for file in tmp_path.glob("runs/*/policies.*")] == ["policies.gif"]
