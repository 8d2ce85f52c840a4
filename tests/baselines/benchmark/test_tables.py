"""From made-up outcomes, whose summary is known, to every table and the report."""

import csv
import html.parser
import io

import pytest

from apic_baselines._benchmark import report, tables
from apic_baselines._benchmark.plan import Job
from apic_baselines._benchmark.summary import summarise

ODD = "=<script>a|b</script> $^$"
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
        optimum = {"value": value, "reliable": reliable, "method": "grid", "reason": "too rugged"}
        outcomes[jobs[-1].key] = {"optimum": optimum, "regret_kind": kind}
        for agent, cost in {"fragile": 2.0, ODD: 6.0, "good": 2.2}.items():
            for seed in 0, 1:
                jobs.append(Job(task, {"name": task}, agent, agent, seed=seed, episodes=8))
                score = dict.fromkeys(("cost", "adjusted_cost"), cost + 0.4 * seed)
                outcome = {"score": score, "curve": [(0, 9.0), (10 + seed, cost)]}
                failed = (task, agent, seed) == ("sound", "fragile", 1)
                outcomes[jobs[-1].key] = {"error": f"Oops: {ODD}"} if failed else outcome
    return summarise(jobs, outcomes)


def test_only_sound_ratios_enter_the_iqm_and_an_unreliable_optimum_gives_no_ratio(results):
    header, best, *_, optima = tables.leaderboard(results)
    assert header == ["agent", "IQM", "sound", "doubtful", "negative"]
    ratio = "1.200 (1.100, 1.300)"
    assert best == ["good", ratio, ratio, "cost 2.4 (2.2, 2.6)", "+3.4 (+3.2, +3.6)"]
    assert optima == ["optimal cost", "", "2", "1 (unreliable)", "-1"]
    assert any("doubtful" in note and "too rugged" in note for note in tables.notes(results))


def test_an_agent_with_a_failed_job_gets_no_iqm_and_ranks_last(results):
    assert tables.leaderboard(results)[-2][:3] == ["fragile", "–", "1.000, 1 failed"]
    assert tables.notes(results)[-1].startswith("Failed: fragile on sound, seed 1: Oops")


def test_names_stay_text_in_markdown_and_csv(results):
    rows = tables.markdown(results).split("\n\n")[0].splitlines()
    assert {row.count("|") - row.count(r"\|") for row in rows} == {6}
    assert "<script>" not in tables.markdown(results)
    runs = list(csv.DictReader(io.StringIO(tables.comma_separated(results))))
    assert len(runs) == 18
    assert {run["agent"] for run in runs} == {"fragile", f"'{ODD}", "good"}


def test_the_report_needs_no_other_file_and_runs_no_script(results):
    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(report.page(results, {}))
    assert ODD in texts
    assert not {"script", "link"} & {tag for tag, _ in tags}
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == 1 + 2 * len(OPTIMA)
    assert all(source.startswith("data:") for source in sources)
