"""Check the summary, the tables and the report on synthetic outcomes with known statistics."""

import csv
import html.parser
import io

import pytest

from apic_baselines import Optimum
from apic_baselines._apps.benchmark import report, tables
from apic_baselines._apps.benchmark.plan import Job, plan_jobs
from apic_baselines._apps.benchmark.summary import summarise

SPECIAL_CHARACTERS = "=<script>a|b</script> $^$"
OPTIMA = {
    "sound": (2.0, True, "ratio"),
    "doubtful": (1.0, False, "ratio"),
    "negative": (-1.0, True, "difference"),
}


@pytest.fixture(scope="module")
def results():
    jobs, outcomes = [], {}
    for task, (value, reliable, kind) in OPTIMA.items():
        jobs.append(Job(task, {"name": task}))
        optimum = vars(Optimum(value, 0.0, reliable, "grid", "too rugged"))
        outcomes[jobs[-1].key] = {"optimum": optimum, "regret_kind": kind}
        for agent, cost in {"fragile": 2.0, SPECIAL_CHARACTERS: 6.0, "good": 2.2}.items():
            for seed in 0, 1:
                jobs.append(Job(task, {"name": task}, agent, agent, seed=seed, episodes=8))
                score = dict.fromkeys(("cost", "adjusted_cost"), cost + 0.4 * seed)
                outcome = {"score": score, "curve": [(0, 9.0), (10 + seed, cost)]}
                failed = (task, agent, seed) == ("sound", "fragile", 1)
                outcomes[jobs[-1].key] = (
                    {"error": f"Oops: {SPECIAL_CHARACTERS}"} if failed else outcome
                )
    return summarise(jobs, outcomes)


def test_only_sound_ratios_enter_the_iqm_and_an_unreliable_optimum_gives_no_ratio(results):
    header, best, *_, optima = tables.leaderboard(results)
    assert header == ["agent", "IQM", "sound", "doubtful", "negative"]
    # Student's quantile for two seeds is 12.706. The lower end is 1.2/(1 + 1.271/1.2).
    ratio = "1.200 (0.583, 2.471)"
    assert best == ["good", ratio, ratio, "cost 2.4 (-0.1412, 4.941)", "+3.4 (+0.859, +5.94)"]
    assert optima == ["optimal cost", "", "2", "1 (unreliable)", "-1"]
    assert any("doubtful" in note and "too rugged" in note for note in tables.notes(results))


def test_an_agent_with_a_failed_job_gets_no_iqm_and_ranks_last(results):
    assert tables.leaderboard(results)[-2][:3] == ["fragile", "–", "1.000, 1 failed"]
    assert tables.notes(results)[-1].startswith("Failed: fragile on sound, seed 1: Oops")


def test_names_stay_text_in_markdown_and_csv(results):
    rows = tables.to_markdown(results).split("\n\n")[0].splitlines()
    assert {row.count("|") - row.count(r"\|") for row in rows} == {6}
    assert "<script>" not in tables.to_markdown(results)
    runs = list(csv.DictReader(io.StringIO(tables.to_csv(results))))
    assert len(runs) == 18
    assert {run["agent"] for run in runs} == {"fragile", f"'{SPECIAL_CHARACTERS}", "good"}


def test_the_report_needs_no_other_file_and_runs_no_script(results):
    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(report.render_report(results, {}))
    assert SPECIAL_CHARACTERS in texts
    assert not {"script", "link"} & {tag for tag, _ in tags}
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == 3 + 2 * len(OPTIMA)
    assert all(source.startswith("data:") for source in sources)


def one_task(optimum, cost):
    """Return the results of a one-task benchmark in which both seeds cost exactly `cost`."""
    jobs = plan_jobs(["lq"], ["double-well"], 2, None, 8)
    run = {"score": {"cost": cost, "adjusted_cost": cost}, "ceiling": cost + 0.01}
    outcomes = [{"optimum": vars(optimum), "regret_kind": "ratio"}, run, run]
    return summarise(jobs, {job.key: outcome for job, outcome in zip(jobs, outcomes, strict=True)})


def test_a_run_below_the_bound_withdraws_it():
    results = one_task(Optimum(0.0139, 0.0, True, "closed form"), -6.74)
    assert tables.leaderboard(results)[1:] == [
        ["lq", "–", "cost -6.74 (-6.74, -6.74)"],
        ["optimal cost", "", "0.0139 (unreliable)"],
    ]
    assert "lq costs -6.74, clearly below the bound of 0.0139" in tables.to_markdown(results)
    assert results["runs"][0]["regret"] == pytest.approx(-6.7539)


def test_the_optimums_doubt_and_its_warning_reach_the_table():
    results = one_task(Optimum(2.0, 0.0, True, "grid", doubt=0.01, warning="dt is long"), 3.0)
    assert tables.leaderboard(results)[1] == ["lq", *["1.500 (1.493, 1.508)"] * 2]
    assert "double-well: dt is long" in tables.notes(results)


@pytest.mark.parametrize(
    ("suite", "score", "last_rows"),
    [
        (None, 1.2, [["optimal cost", "2.5"]]),
        ("v1", 1.5, [["known to be reachable", "1.250"], ["optimal cost", "2"]]),
    ],
)
def test_the_exact_optimum_is_the_denominator_except_in_suite_v1(suite, score, last_rows):
    jobs = plan_jobs(["lq"], ["double-well"], 1, None, 2)
    optimum = vars(Optimum(2.0, 0.0, True, "grid", attained=2.6, exact=2.5))
    outcomes = (
        {"optimum": optimum, "regret_kind": "ratio"},
        {"score": {"cost": 3.0, "adjusted_cost": 3.0}},
    )
    results = summarise(
        jobs, {job.key: each for job, each in zip(jobs, outcomes, strict=True)}, suite
    )
    assert results["runs"][0]["regret"] == pytest.approx(score)
    assert [[row[0], row[-1]] for row in tables.leaderboard(results)[2:]] == last_rows
