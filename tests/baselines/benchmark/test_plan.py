import dataclasses
from pathlib import Path

import pytest

from apic_baselines._apps.benchmark.plan import plan_jobs
from apic_baselines._apps.benchmark.store import Store
from apic_baselines._apps.benchmark.work import run_job

FREE = Path(__file__).parents[1] / "agents" / "free.toml"


def test_a_key_changes_with_whatever_decides_the_result(tmp_path):
    edited = tmp_path / "free.toml"
    edited.write_text(FREE.read_text().replace("0.005", "0.006"))

    def key(agent="diffsim", task=FREE, seeds=1, steps=10, episodes=4):
        return plan_jobs([agent], [str(task)], seeds, steps, episodes)[-1].key

    changed = key("bc"), key(task=edited), key(seeds=2), key(steps=11), key(episodes=5)
    assert len({key(), key(), *changed}) == 6
    assert key("lq", steps=10) == key("lq", steps=11)


def test_a_mistyped_agent_gets_a_suggestion():
    with pytest.raises(ValueError, match="give mppi, a file or module:factory"):
        plan_jobs(["mpi"], ["default"], 1, None, 2)


def test_a_damaged_record_counts_as_not_done_and_a_newer_one_is_refused(tmp_path):
    job, store = plan_jobs(["lq"], [str(FREE)], 1, None, 2)[-1], Store(tmp_path)
    store.save(job, {"score": {"cost": 1.0}})
    assert store.load(job) == {"score": {"cost": 1.0}}
    (path,) = store.folder.iterdir()
    for damaged in path.read_text()[:40], "[]", '{"format_version": 1}':
        path.write_text(damaged)
        assert store.load(job) is None
    path.write_text('{"format_version": 2}')
    with pytest.raises(ValueError, match="upgrade"):
        store.load(job)


def test_the_results_of_another_command_are_not_overwritten(tmp_path):
    (tmp_path / "results.json").write_text("{}")
    with pytest.raises(FileExistsError, match="another folder"):
        Store(tmp_path)


def test_a_job_of_other_code_is_neither_reused_nor_run():
    job = plan_jobs(["lq"], [str(FREE)], 1, None, 2)[-1]
    other = dataclasses.replace(job, code="other")
    assert other.key != job.key
    assert "other code" in run_job(other)["error"]
