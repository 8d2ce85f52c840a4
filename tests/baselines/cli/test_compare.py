import json
import math
import sys
import types
from pathlib import Path

import imageio_ffmpeg
import pytest

from apic_baselines import POLICIES, Optimum, evaluate, load_agent, train
from apic_baselines._apps.compare import run
from apic_baselines._cli import main
from apic_gym import load_task

FREE = str(Path(__file__).parents[1] / "agents" / "free.toml")
SMALL = ["compare", "--task", FREE, "--steps", "320", "--episodes", "16"]


def read(out):
    (folder,) = out.iterdir()
    results = json.loads((folder / "results.json").read_text(encoding="utf-8"))
    return folder, results, {policy["name"]: policy for policy in results["policies"]}


@pytest.mark.slow
def test_every_policy_is_scored_against_the_optimum_and_every_file_written(tmp_path, capsys):
    train("ppo", FREE, steps=1).save(agent := tmp_path / "ppo.npz")
    assert main([*SMALL, "--agent", str(agent), "--out", str(tmp_path / "runs")]) == 0
    folder, results, policies = read(tmp_path / "runs")

    assert list(policies) == [*POLICIES, "ppo", "jax-ppo", "ppo (agent)"]
    optimum = 10 / 9 + 0.02 * math.log(9)
    assert results["optimum"]["value"] == pytest.approx(optimum, rel=0.01)
    # `lq` is optimal here, but 16 episodes leave an interval that is about 5% wide.
    assert 1 < policies["lq"]["regret"]["high"] < 1.1
    assert policies["zero"]["regret"]["low"] > 7
    again = evaluate(load_agent(folder / "ppo.npz"), load_task(results["task"]), 16)
    assert again.mean == policies["ppo"]["cost"] < policies["ppo (agent)"]["cost"]
    assert results["format_version"] == 1 and "jax" in results["versions"]

    rows = capsys.readouterr().out.splitlines()
    assert all(any(row.startswith(f"{name} ") and "×" in row for row in rows) for name in policies)
    assert (folder / "learning-curve.png").read_bytes().startswith(b"\x89PNG")
    assert imageio_ffmpeg.count_frames_and_secs(folder / "policies.mp4")[0] > 10


def test_an_unreliable_optimum_and_a_failed_policy_are_both_shown(tmp_path, monkeypatch, capsys):
    doubtful = Optimum(1.0, 0.0, False, "sampling", "the estimates disagree")
    monkeypatch.setattr(run, "scoring_optimum", lambda *arguments, **options: doubtful)
    monkeypatch.setattr(run, "POLICIES", ("zero", "unknown"))
    assert main([*SMALL, "--out", str(tmp_path)]) == 1
    _, results, policies = read(tmp_path)
    assert list(policies) == ["zero", "ppo", "jax-ppo"]
    assert [failure["name"] for failure in results["failures"]] == ["unknown"]
    out, err = capsys.readouterr()
    assert all("unreliable" in row for row in out.splitlines() if "×" in row)
    assert "the estimates disagree" in out and "unknown failed" in err


def test_a_bad_agent_fails_before_any_work(tmp_path, capsys):
    (tmp_path / "notes.zip").write_text("no agent")
    assert main(["compare", "--agent", str(tmp_path / "notes"), "--out", str(tmp_path / "a")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "no saved agent" in line and not (tmp_path / "a").exists()


def test_steps_reach_a_factory_that_takes_them(tmp_path, monkeypatch, capsys):
    def make(task, seed, steps):
        raise ValueError(f"asked for {steps} steps")

    monkeypatch.setitem(sys.modules, "budgeted", types.SimpleNamespace(make=make))
    command = ["compare", "--task", FREE, "--agent", "budgeted:make", "--out", str(tmp_path)]
    for more, message in (["--steps", "77"], "asked for 77 steps"), ([], "pass --steps"):
        assert main([*command, *more]) == 1
        assert message in capsys.readouterr().err
