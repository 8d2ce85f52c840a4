"""What each release stored still opens, and what it made public is still there."""

import json
import shutil
import tomllib
from pathlib import Path

import minari
import numpy as np
import pytest
from stable_baselines3 import PPO

import apic_gym
from apic_baselines import Optimum, Regret, evaluate, load_agent, optimal_cost
from apic_baselines._apps.benchmark import report, tables
from apic_baselines._apps.compare.table import format_comparison
from apic_baselines._apps.paper.claims.base import read_claims
from apic_baselines._apps.paper.names import FIGURES
from apic_baselines._cli import main
from apic_gym.sb3 import ActiveParticlesVecEnv
from releases.freeze import AGENTS, costs_of_pushing
from surface import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name, autouse=True)
def release(request, tmp_path, monkeypatch):
    """Each test runs in a copy of the release's samples."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))


def read(name):
    return json.loads(Path(name).read_text("utf-8"))


def assert_takes_the_same_calls(now, then, name):
    def positional(parameters):
        return [p.partition(" = ")[0] for p in parameters if " positional" in p]

    assert positional(now)[: len(positional(then))] == positional(then), name
    for parameter in then:
        assert parameter in now or any(p.startswith(f"{parameter} = ") for p in now), name
    for parameter in set(now) - set(then):
        assert " = " in parameter or " var_" in parameter, name


def test_every_public_name_takes_the_same_calls():
    now, then = surface(), read("surface.json")
    for name, old in then["names"].items():
        new = now["names"][name]
        assert_takes_the_same_calls(new.get("parameters", []), old.get("parameters", []), name)
        assert set(old.get("bases", [])) <= set(new.get("bases", [])), name
        for member, parameters in old.get("members", {}).items():
            assert_takes_the_same_calls(new["members"][member], parameters, f"{name}.{member}")
    assert then["presets"].items() <= now["presets"].items()
    assert then["ids"].items() <= now["ids"].items()
    assert set(then["policies"]) <= set(now["policies"])


def test_every_command_takes_the_same_flags():
    now = surface()["commands"]
    for command, flags in read("surface.json")["commands"].items():
        for flag, old in flags.items():
            new = now[command].pop(flag)
            old_choices, new_choices = old.pop("choices"), new.pop("choices")
            assert new_choices is None or set(old_choices or ()) <= set(new_choices), flag
            # Where no positional argument can follow, a flag may come to take several values.
            only_flags = all(name.startswith("-") for name in flags)
            if only_flags and (old["nargs"], new["nargs"]) == (None, "+"):
                new["nargs"] = None
            assert new == old, flag
        assert not any(added["required"] for added in now[command].values()), command


def stored_costs(*endings):
    return {name: costs for name, costs in read("costs.json").items() if name.endswith(endings)}


def test_a_task_file_gives_the_same_episodes_and_prints_alike(capsys):
    assert stored_costs(".toml")
    for name, stored in stored_costs(".toml").items():
        printed = Path("printed", name) if Path("printed").is_dir() else Path("printed.toml")
        for file in name, str(printed):
            np.testing.assert_allclose(costs_of_pushing(file), stored, rtol=1e-5, err_msg=file)
            assert main(["tasks", file]) == 0
            expected, found = map(
                tomllib.loads, (printed.read_text("utf-8"), capsys.readouterr().out)
            )
            if "kT" in found:  # A file keeps its temperature, which 0.2.0 printed as a friction.
                found["friction"] = found.pop("kT") / found["diffusion"]
            assert found == expected


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_agent_gets_the_same_score():
    assert stored_costs(".npz", ".zip")
    for name, stored in stored_costs(".npz", ".zip").items():
        costs = evaluate(load_agent(name, AGENTS[name]), AGENTS[name], 3, 1).costs
        np.testing.assert_allclose(costs, stored, rtol=1e-5, err_msg=name)


def test_stable_baselines_accepts_the_env_for_a_stored_model():
    envs = ActiveParticlesVecEnv(2, "small.toml")
    assert PPO.load("sb3/model.zip", envs).get_env() is envs


def test_a_comparison_rebuilds_its_task_its_scores_and_its_table():
    results = read("compare/results.json")
    agent, task = load_agent("compare/ppo.npz"), apic_gym.load_task(results["task"])
    (stored,) = (entry for entry in results["policies"] if entry["name"] == "ppo")
    assert agent.curve == [tuple(point) for point in results["learning_curve"]]
    assert evaluate(agent, task, results["episodes"]).mean == pytest.approx(stored["cost"], 1e-5)
    assert str(Regret(**stored["regret"])) in format_comparison(results)


def test_a_solution_rebuilds_its_task_and_its_optimum():
    solution = read("solve/solution.json")
    stored, best = Optimum(**solution["optimum"]), optimal_cost(solution["task"])
    assert best.value == pytest.approx(stored.value, abs=4 * np.hypot(best.stderr, stored.stderr))


def test_a_benchmark_has_the_same_tables_and_agents():
    results = read("benchmark/results.json")
    table = Path("benchmark/leaderboard.md").read_text("utf-8").partition("\n\n")[0]
    assert tables.to_markdown(results).startswith(table)
    assert tables.to_csv(results) == Path("benchmark/results.csv").read_text("utf-8")
    assert "diffsim" in report.render_report(results, {})
    for run in (run for run in results["runs"] if "file" in run):
        agent = load_agent(Path("benchmark", run["file"]))
        score = evaluate(agent, "small.toml", run["episodes"], run["seed"])
        assert score.mean == pytest.approx(run["cost"], 1e-5)


@pytest.mark.slow
def test_a_benchmark_runs_again_in_its_folder_and_nothing_is_lost(capsys, monkeypatch):
    monkeypatch.setattr(report, "render_report", lambda *arguments: "")
    before = {path: path.read_bytes() for path in Path("benchmark").rglob("*.*")}
    command = "benchmark --tasks small.toml --agents lq --seeds 1 --episodes 12 --workers 1"
    assert main([*command.split(), "--out", "benchmark"]) == 0
    assert "jobs run again" in capsys.readouterr().err
    (kept,) = Path("benchmark/earlier").iterdir()
    for path, contents in before.items():
        assert (path if "jobs" in path.parts else kept / path.name).read_bytes() == contents
    old, new = (read(folder / "results.json")["runs"][0] for folder in (kept, Path("benchmark")))
    assert new["adjusted_cost"] == pytest.approx(old["adjusted_cost"], 1e-5)


def test_claims_are_read_whole():
    assert read_claims(Path("paper/claims.json"), FIGURES) == read("paper/claims.json") != []


def test_a_dataset_replays_in_its_env(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("datasets").resolve()))
    dataset = minari.load_dataset("apic-gym/small/lq-v0")
    env, (about,) = dataset.recover_environment(), dataset.storage.get_episode_metadata([1])
    assert env.observation_space == dataset.observation_space
    episode, first = dataset[1], env.reset(seed=int(about["seed"]))[0]
    obs, rewards, ended, truncated, _ = zip(*map(env.step, episode.actions), strict=True)
    np.testing.assert_allclose([first, *obs], episode.observations, atol=1e-5)
    np.testing.assert_allclose(rewards, episode.rewards, atol=1e-5)
    assert [list(ended), list(truncated)] == [list(episode.terminations), list(episode.truncations)]
