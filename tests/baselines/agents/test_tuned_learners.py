"""The learners of other libraries with action repeat, and the tuning of every learner."""

import dataclasses
import inspect
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import apic_gym as ag
from apic_baselines import evaluate, load_agent
from apic_baselines._agents.registry import LEARNERS
from apic_baselines._agents.training import run_learner
from apic_baselines._apps.benchmark.suites import SUITES

TUNED = "tuned-ppo", "tuned-sac", "tuned-td3", "sbx-crossq"
# Without control it costs 1.02, and the optimum is 0.34. Each action is held for four steps.
LINE = ag.Task(
    start=[[0.0]], terminal_cost=ag.Target(1.0, 2.0), diffusion=0.01, horizon=1.0, dt=0.01
)


def module_of(name):
    return inspect.getmodule(LEARNERS[name].builder())


@pytest.mark.slow
@pytest.mark.parametrize("name", TUNED)
def test_a_tuned_learner_learns_and_its_file_acts_as_the_librarys_model(
    name, tmp_path, monkeypatch
):
    module, models = module_of(name), []
    build = module._build_model
    monkeypatch.setattr(
        module, "_build_model", lambda *a, **k: models.append(build(*a, **k)) or models[0]
    )
    run_learner(name, LINE, 0, 2**16).save(tmp_path / "agent.npz")
    agent, (model,) = load_agent(tmp_path / "agent.npz", LINE), models
    assert 2**16 <= agent.curve[-1][0] < 1.05 * 2**16
    assert evaluate(agent, LINE, 64).mean < 0.55

    envs = model.get_vec_normalize_env()
    obs = np.random.default_rng(0).random((20, 2), np.float32)
    actions = model.predict(envs.normalize_obs(obs), deterministic=True)[0]
    controls = envs.venv.task.max_control * actions
    np.testing.assert_allclose(LINE.max_control * agent.predict(obs)[0], controls, atol=1e-4)


def test_a_tuned_learner_refuses_a_folder(tmp_path):
    with pytest.raises(TypeError, match="tuned-ppo does not take folder: only jax-ppo and jax-td3"):
        run_learner("tuned-ppo", LINE, 0, 100, folder=tmp_path)


@pytest.mark.parametrize(
    "name", ["jax-ppo", "jax-td3", *(pytest.param(n, marks=pytest.mark.slow) for n in TUNED)]
)
def test_the_defaults_are_the_winners_of_the_tuning_outside_the_suite(name):
    script = runpy.run_path(str(Path(__file__).parents[3] / "scripts/tune_learners.py"))
    runs = json.loads(script["PATH"].read_text("utf-8"))["runs"][name]
    assert len(runs) == script["TRIALS"] + script["FINALISTS"]
    assert not {task for run in runs for task in run["ratios"]} & SUITES["v1"].tasks.keys()
    defaults = dataclasses.asdict(module_of(name).Settings())
    assert script["winner"](name, runs).items() <= defaults.items()
