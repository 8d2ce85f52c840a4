"""Suite v2, its published runs, the pages made from them, and the aggregates against rliable."""

import importlib.util
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from rliable import library, metrics

from apic_baselines._apps.benchmark import aggregates, published, tables
from apic_baselines._apps.benchmark.suites import BUDGETS, SUITES, is_over_budget
from apic_baselines._apps.benchmark.work import run_job
from apic_baselines._cli import _parse, benchmark, main
from apic_baselines._evaluation.intervals import share_at_most
from apic_baselines._optimum.api import scoring_optimum
from apic_gym import load_task

ROOT = Path(__file__).parents[3]
spec = importlib.util.spec_from_file_location("script", ROOT / "scripts/publish_runs.py")
script = importlib.util.module_from_spec(spec)
spec.loader.exec_module(script)

FILES = sorted((published.FOLDER / "v2").glob("*.json"))
TASKS = (
    "noisy-network cluster-swap double-well brownian-swimmer three-turns causeway one-field "
    "random-landscapes"
)


def planned(command):
    return benchmark._plan_jobs(_parse(shlex.split(command)[1:]))


@pytest.fixture(scope="module")
def results():
    return script.published_results("small")


@pytest.mark.parametrize(("budget", "steps"), [("small", 524_288), ("large", 16_777_216)])
def test_suite_v2_never_changes(budget, steps):
    runs = [job for job in planned(f"apic benchmark --suite v2 --budget {budget}") if job.agent]
    assert [job.task for job in runs] == TASKS.split() * 10
    assert {(job.steps, job.episodes) for job in runs} == {(steps, 1024)}


@pytest.mark.parametrize("task", SUITES["v2"].tasks)
def test_each_optimum_is_exact_or_known_to_three_percent(task):
    best = scoring_optimum(load_task(task))
    assert best.reliable and (best.exact is not None or best.attained < 1.03 * best.value)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_each_published_run_keeps_to_the_protocol_and_says_how_it_was_made(path):
    data = published.read_published(path)
    for run in (run for run in data["runs"] if "declined" not in run):
        assert {"code", "date", "processor", "versions"} <= data["made_with"][
            run["made_with"]
        ].keys()
        assert (
            f"--agents {path.stem} --tasks {run['task']} --seeds {run['seed'] + 1}"
            in run["command"]
        )
        if run["steps"]:
            assert run["steps"] in BUDGETS.values() and run["episodes"] == 1024
            assert run["steps_used"] >= run["steps"] and run["cpu_seconds"] > 0
            assert not is_over_budget(run["steps_used"], run["steps"])
            assert len(run["curve"]) == len(run["curve_seconds"]) > 10


@pytest.mark.slow
@pytest.mark.parametrize(("agent", "tolerance"), [("zero", 1e-3), ("jax-ppo", 0.03)])
def test_a_published_command_gives_the_published_score(agent, tolerance):
    """Training amplifies the rounding of another processor, up to the spread between seeds."""
    runs = published.read_published(published.FOLDER / f"v2/{agent}.json")["runs"]
    run = next(run for run in runs if (run["task"], run["seed"]) == ("double-well", 1))
    score = run_job(planned(run["command"])[-1])["score"]
    assert score["adjusted_cost"] == pytest.approx(run["adjusted_cost"], rel=tolerance)


@pytest.mark.parametrize("page", script.PAGES, ids=lambda page: page.name)
def test_the_pages_show_the_published_runs(page):
    """If this fails, run scripts/publish_runs.py."""
    text = page.read_text("utf-8")
    assert "<!-- generated: " in text and script.regenerated(text) == text


def test_the_front_pages_sentence_holds(results):
    large = script.published_results("large")
    medians = np.median(aggregates.ratios(large)["jax-ppo"], axis=1)
    hard = [task for task, median in zip(TASKS.split(), medians, strict=True) if median > 1.1]
    assert hard == TASKS.split()[5:]
    learned = [run for run in results["runs"] + large["runs"] if run["steps"] and "cost" in run]
    assert min(run["regret"] for run in learned if run["task"] in hard) > 1.35


def test_the_aggregates_are_rliables(results):
    scores = {agent: np.transpose(rows) for agent, rows in aggregates.ratios(results).items()}
    assert len(scores) > 3
    for entry in (entry for entry in results["leaderboard"] if entry["iqm"]):
        assert entry["iqm"]["value"] == pytest.approx(metrics.aggregate_iqm(scores[entry["agent"]]))
    for pair in aggregates.improvements(results):  # For rliable, a higher score is better.
        expected = metrics.probability_of_improvement(
            -scores[pair["agent"]], -scores[pair["rival"]]
        )
        assert pair["value"] == pytest.approx(expected)
    limits = [1.0, 1.1, 1.25, 2.0, 5.0]
    for table in scores.values():
        above = library.score_distributions(table, limits)
        assert [1 - share_at_most(table.T, limit).value for limit in limits] == pytest.approx(above)


def test_a_learners_regret_falls_with_steps_and_time_to_its_score(results):
    curve = aggregates.progressions(results)["jax-ppo"]
    (entry,) = (entry for entry in results["leaderboard"] if entry["agent"] == "jax-ppo")
    assert (np.diff(curve.steps) > 0).all() and (np.diff(curve.seconds) > 0).all()
    assert curve.iqm[0] > curve.iqm[-1] == pytest.approx(entry["iqm"]["value"])


@pytest.mark.slow
def test_a_users_run_appears_beside_the_published_ones_and_can_be_published(tmp_path, capsys):
    options = "--suite v2 --agents zero --tasks double-well --seeds 2 --workers 1"
    assert main(["benchmark", *options.split(), "--out", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("jobs/*"))) == 3  # The optimum and two runs.
    table = (tmp_path / "leaderboard.md").read_text("utf-8")
    assert table.splitlines()[2].startswith("| zero (yours) | yours | 2 |")
    assert "| jax-ppo | unaided | 10 | counted |" in table and "not the whole suite" in table
    report = (tmp_path / "report.html").read_text("utf-8")
    assert all(text in report for text in ("zero (yours)", "Performance profiles", "CPU time"))
    own = json.loads((tmp_path / "results.json").read_text("utf-8"))
    assert {run["agent"] for run in own["runs"]} == {"zero"}
    assert {(p["rival"], p["value"]) for p in own["improvements"]} >= {("jax-ppo", 0.0)}

    for _ in range(2):  # Publishing again replaces the runs.
        script.add_runs(tmp_path, tmp_path / "published")
    stored = published.read_published(tmp_path / "published/zero.json")["runs"]
    assert [run["cost"] for run in stored] == pytest.approx([r["cost"] for r in own["runs"]], 1e-5)


@pytest.mark.parametrize(
    ("facts", "shown"),
    [
        ({"steps_used": 2**19, "self_reported": False}, "counted"),
        ({"steps_used": None, "self_reported": True}, "self-reported"),
        ({"steps_used": 2**20, "self_reported": False}, "over budget"),
    ],
)
def test_the_table_says_how_the_steps_are_known(facts, shown, results):
    changed = results | {"runs": [run | facts for run in results["runs"]]}
    (row,) = (row for row in tables.leaderboard(changed) if row[0] == "jax-ppo")
    assert row[3] == shown
