"""Counting a factory's steps, scoring its checkpoints, and playing it under wrappers."""

import importlib
import sys
from pathlib import Path

import pytest

from apic_baselines import evaluate, train
from apic_baselines._agents.curves import CurveRecorder
from apic_baselines._agents.loading import load_user_agent
from apic_baselines._apps.benchmark import tables
from apic_baselines._apps.benchmark.plan import plan_jobs
from apic_baselines._apps.benchmark.summary import summarise
from apic_baselines._apps.benchmark.work import run_job
from apic_gym import load_task

HERE = Path(__file__).parent
FREE = str(HERE.parent / "agents" / "free.toml")  # An episode has ten steps.


@pytest.fixture(autouse=True)
def factories(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(HERE), *sys.path])
    return importlib.import_module("factories")


def outcome_of(factory, budget=200, **options):
    outcome = run_job(plan_jobs([f"factories:{factory}"], [FREE], 1, budget, 4, **options)[-1])
    assert "error" not in outcome, outcome["error"]
    return outcome


@pytest.mark.parametrize(
    ("factory", "steps"),
    [
        ("single", 7),
        ("held", 10),
        ("batched", 33),
        ("built_in", 160),
        ("in_threads", 28),
        pytest.param("in_other_processes", 10, marks=pytest.mark.slow),
    ],
)
def test_the_simulators_steps_are_counted(factory, steps):
    outcome = outcome_of(factory)
    assert (outcome["steps_used"], outcome["self_reported"]) == (steps, False)
    assert not outcome["warnings"]


def test_a_factory_that_exceeds_the_budget_is_caught_without_its_help():
    assert outcome_of("greedy")["warnings"] == ["it trained for 400 steps, over the budget of 200"]


@pytest.mark.parametrize(("factory", "steps"), [("compiled", 47), ("pretrained", None)])
def test_steps_that_cannot_be_counted_are_marked(factory, steps):
    jobs = plan_jobs([f"factories:{factory}"], [FREE], 1, 200, 4)
    results = summarise(jobs, {job.key: run_job(job) for job in jobs})
    assert (results["runs"][0]["steps_used"], results["runs"][0]["self_reported"]) == (steps, True)
    assert f"factories:{factory} is self-reported" in tables.notes(results)[-1]


def test_checkpoints_are_scored_as_they_are_handed_over_and_like_a_built_in_curve(factories):
    outcome = outcome_of("improving", budget=240)
    steps, costs = zip(*outcome["curve"], strict=True)
    assert steps == tuple(range(0, 101, 10)) and outcome["steps_used"] == 100
    assert costs[0] > costs[1] > costs[2]
    assert outcome["curve_seconds"] == sorted(outcome["curve_seconds"])
    untrained = train("diffsim", FREE, steps=1)
    assert untrained.curve[-1][1] == CurveRecorder(load_task(FREE), 0).add(0, untrained)
    assert costs[0] == pytest.approx(untrained.curve[0][1], rel=0.02)


def test_a_bad_checkpoint_does_not_cost_the_run():
    outcome = outcome_of("diverging")
    assert "score" in outcome and "a checkpoint was skipped" in outcome["warnings"][0]


def test_other_commands_ignore_checkpoints():
    assert callable(load_user_agent("factories:on_frames", load_task(FREE), 0))


def test_wrappers_apply_as_in_evaluate_and_only_to_the_users_agents(factories):
    outcome = outcome_of("on_frames", None, wrappers=["factories:stacked"])
    policy = factories.on_frames(FREE, 0, lambda policy: None)
    expected = evaluate(policy, FREE, 4, wrappers=[factories.stacked])
    assert outcome["score"]["cost"] == expected.mean and len(outcome["curve"]) == 1
    agents = ["zero", "factories:on_frames"]
    _, built_in, own = plan_jobs(agents, [FREE], 1, None, 4, wrappers=["factories:stacked"])
    assert not built_in.wrappers and own.key != plan_jobs(agents, [FREE], 1, None, 4)[-1].key
