"""The fixed suites, their groups, and the stock learners."""

import sys
from pathlib import Path

import pytest

from apic_baselines import Optimum, evaluate, load_agent
from apic_baselines._apps.benchmark import figures, tables
from apic_baselines._apps.benchmark.plan import plan_jobs
from apic_baselines._apps.benchmark.store import Store
from apic_baselines._apps.benchmark.summary import summarise
from apic_baselines._apps.benchmark.work import run_job
from apic_baselines._cli import _parse, benchmark

FREE = str(Path(__file__).parents[1] / "agents" / "free.toml")


def planned(*arguments):
    return benchmark._plan_jobs(_parse(["benchmark", *arguments]))


@pytest.mark.parametrize(("name", "count", "seeds"), [("v1", 8, 3), ("v1-short", 5, 1)])
def test_a_released_suite_never_changes(name, count, seeds):
    """Changing a suite would invalidate published scores. Add one under a new name instead."""
    tasks = "double-well hills-valleys moving-barrier towing random-landscapes kink-chain"
    tasks += " rugged-network cluster-swap"
    runs = [job for job in planned("--suite", name, "--agents", "stock-sac") if job.agent]
    assert [job.task for job in runs] == tasks.split()[:count] * seeds
    assert {(job.steps, job.episodes) for job in runs} == {(524_288, 32)}


def test_without_a_suite_the_defaults_are_those_of_the_first_release():
    runs = [job for job in planned() if job.agent]
    assert {job.task for job in runs} == {"default", "double-well", "hills-valleys", "cluster-3d"}
    assert {(job.seed, job.episodes) for job in runs} == {(0, 32), (1, 32), (2, 32)}
    assert not any(job.agent.startswith("stock") for job in runs)


@pytest.mark.parametrize(
    ("factory", "warning"),
    [("within", ""), ("beyond", "trained for 200 steps, over"), ("untold", "not told the budget")],
)
@pytest.mark.parametrize("is_suite", [True, False])
def test_a_factory_is_told_the_budget_and_a_breach_is_noted(
    factory, warning, is_suite, tmp_path, monkeypatch
):
    (tmp_path / "budgeted.py").write_text(
        "def within(task, seed, steps=7):\n"
        "    policy = lambda obs: 0 * obs[:-1]\n"
        "    policy.curve = [(steps, 1.0)]\n"
        "    return policy\n"
        "beyond = lambda task, seed, steps=7: within(task, seed, 2 * steps)\n"
        "untold = lambda task, seed: within(task, seed)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "budgeted", None)
    del sys.modules["budgeted"]
    outcome = run_job(plan_jobs([f"budgeted:{factory}"], [FREE], 1, 100, 2, is_suite)[-1])
    assert outcome["curve"][0][0] == {"within": 100, "beyond": 200, "untold": 7}[factory]
    assert [warning in text for text in outcome["warnings"]] == [True] * bool(warning)


def test_groups_rank_apart_and_a_decline_is_no_failure():
    costs = {"lq": 4.0, "stock-sac": 9.0, "ppo": 3.0, "apic": 2.1, "stock-ppo": 5.0}
    jobs = plan_jobs([*costs, "apic-paper"], ["vortex-swimmer"], 1, 100, 2)
    scores = [{"score": {"cost": cost, "adjusted_cost": cost}} for cost in costs.values()]
    optimum = {"optimum": vars(Optimum(2.0, 0.0, True, "grid")), "regret_kind": "ratio"}
    outcomes = zip(jobs, [optimum, *scores, run_job(jobs[-1])], strict=True)
    results = summarise(jobs, {job.key: outcome for job, outcome in outcomes}, "v1")
    assert [(row[0], row[1], row[3]) for row in tables.leaderboard(results)[1:-1]] == [
        ("stock-ppo", "unaided", "2.50"),
        ("stock-sac", "unaided", "4.50"),
        ("ppo", "aided", "1.500"),
        ("apic", "model-based", "1.050"),
        ("lq", "model-based", "2.00"),
        ("apic-paper", "model-based", "declines"),
    ]
    assert not results["failures"] and "apic-paper declines" in tables.notes(results)[-1]
    (axes,) = figures.draw_gaps(results).axes
    assert [text.get_text() for text in axes.texts] == [
        "2.50× stock-ppo",
        "1.50× ppo",
        "1.05× apic",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stock-ppo", "stock-sac", "stock-td3"])
def test_a_stock_learner_learns_and_reloads_with_its_score(name, tmp_path):
    job, store = plan_jobs([name], [FREE], 1, 2**16, 16)[-1], Store(tmp_path)
    store.save(job, run_job(job))
    outcome = store.load(job)
    idle = run_job(plan_jobs(["zero"], [FREE], 1, None, 16)[-1])
    assert outcome["curve"][-1][0] == 2**16
    assert outcome["score"]["cost"] < idle["score"]["cost"]
    agent = load_agent(tmp_path / outcome["file"], FREE)
    assert evaluate(agent, FREE, 16).mean == pytest.approx(outcome["score"]["cost"])
