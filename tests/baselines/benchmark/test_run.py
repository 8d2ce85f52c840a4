"""Run whole benchmarks in real processes, and check that every executor gives the same results."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import distributed
import psutil
import pytest

from apic_baselines import evaluate, load_agent, make_policy, train
from apic_baselines._apps.benchmark import report
from apic_baselines._apps.benchmark.plan import plan_jobs
from apic_baselines._apps.benchmark.run import run_jobs
from apic_baselines._apps.benchmark.summary import summarise
from apic_baselines._cli import main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

HERE = Path(__file__).parent
AGENTS = ["entries:make", "ppo", "saved.npz"]
COMMAND = ["benchmark", "--tasks", "free.toml", "--episodes", "4", "--out", "out"]
SMALL = [*COMMAND, "--seeds", "1", "--steps", "160", "--agents"]
# Tests started as a background job inherit an ignored SIGINT, so restore it as a terminal has it.
APIC = (
    "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
    "runpy.run_module('apic_baselines', run_name='__main__')"
)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    shutil.copy(HERE / "entries.py", folder)
    shutil.copy(HERE.parent / "agents" / "free.toml", folder)
    train("ppo", folder / "free.toml", steps=1).save(folder / "saved.npz")
    return folder


@pytest.fixture
def folder(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))
    monkeypatch.delitem(sys.modules, "entries", raising=False)
    # Skip the HTML report, which the `reference` run covers.
    monkeypatch.setattr(report, "render_report", lambda *arguments: "")
    return Path.cwd()


@pytest.fixture(scope="module")
def reference(inputs, tmp_path_factory):
    """Return the output folder of an uninterrupted run with one worker."""
    out = tmp_path_factory.mktemp("reference")
    with contextlib.chdir(inputs):
        assert main([*SMALL, *AGENTS, "--workers", "1", "--out", str(out)]) == 0
    return out


def read(out):
    return json.loads(Path(out, "results.json").read_text(encoding="utf-8"))


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("waited in vain")


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_worker_process_gives_the_score_of_evaluate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(HERE.parent / "agents" / "free.toml", tmp_path)
    assert main([*COMMAND, "--agents", "zero", "--seeds", "1", "--workers", "1"]) == 0
    (run,) = read("out")["runs"]
    again = evaluate(make_policy("zero", "free.toml"), "free.toml", episodes=4)
    assert (run["cost"], run["regret"]) == (again.mean, pytest.approx(again.regret.value))
    assert f"| zero | {run['regret']:.2f} |" in Path("out/leaderboard.md").read_text("utf-8")
    assert "data:video/mp4;base64," in Path("out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_outputs_hold_the_scores_of_the_saved_agents(reference, inputs):
    results = read(reference)
    entry, ppo, saved = results["runs"]
    again = evaluate(load_agent(reference / ppo["file"]), inputs / "free.toml", episodes=4)
    assert (ppo["cost"], ppo["regret"]) == (again.mean, pytest.approx(again.regret.value))
    assert entry["curve"] == [[0, 9.0], [50, 3.0]] and "curve" not in saved
    assert f"{ppo['cost']}" in (reference / "results.csv").read_text()
    assert f"| entries:make | {entry['regret']:.3f}" in (reference / "leaderboard.md").read_text()
    assert "data:video/mp4;base64," in (reference / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_run_resumes_after_ctrl_c_and_a_kill_with_other_workers(reference, folder):
    for stop, status in (signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL):
        stall = folder / stop.name
        command = [sys.executable, "-c", APIC, *SMALL, *AGENTS, "--workers", "1"]
        with subprocess.Popen(
            command,
            env=os.environ | {"STALL": str(stall)},
        ) as process:
            try:
                wait_until(lambda stall=stall: stall.exists() and stall.read_text())
                wait_until(lambda: len(list(folder.glob("out/jobs/[!.]*.json"))) == 1)
                process.send_signal(stop)
                assert process.wait(300) == status
            finally:
                process.kill()
        wait_until(lambda stall=stall: has_ended(int(stall.read_text())))

    finished = {path: path.stat().st_mtime_ns for path in folder.glob("out/jobs/*")}
    assert main([*SMALL, *AGENTS[:2], "--workers", "2"]) == 0
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert read("out")["runs"] == read(reference)["runs"][:2]


@pytest.mark.slow
def test_failed_jobs_are_reported_and_the_rest_finish(folder, capsys):
    assert main([*COMMAND, "--agents", "entries:broken", "zero", "--seeds", "2"]) == 1
    results = read("out")
    assert [failure["error"] for failure in results["failures"]] == [
        "ArithmeticError: out of ideas",
        "its process died with status 7",
    ]
    assert results["leaderboard"][0]["iqm"]["value"] > 7
    assert len(list(folder.glob("out/jobs/*"))) == 3  # Failed jobs are not saved.
    assert "Failed: entries:broken on free, seed 0" in capsys.readouterr().out


@pytest.mark.slow
def test_a_cluster_needs_none_of_our_files_and_survives_a_dying_worker(
    reference, folder, tmp_path, monkeypatch
):
    jobs = plan_jobs(AGENTS, ["free.toml"], 1, 160, 4)
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(folder)
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        env={"KILL_WORKER": str(tmp_path / "killed"), "APIC_GYM_CACHE": str(tmp_path / "cache")},
    ) as cluster:
        outcomes = run_jobs(jobs, tmp_path / "out", scheduler=cluster.scheduler_address)
    assert (tmp_path / "killed").exists()
    assert summarise(jobs, outcomes).items() <= read(reference).items()
