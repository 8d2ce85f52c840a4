"""Run a comparison, and write its results to a new folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from apic_baselines._agents.agent import Curve
from apic_baselines._agents.formats import library_versions, write_json
from apic_baselines._agents.registry import LEARNERS
from apic_baselines._agents.training import train
from apic_baselines._apps.compare.scoring import (
    PolicyEntry,
    controller_entries,
    load_user_agents,
    score_all,
)
from apic_baselines._apps.compare.table import cost_from_regret
from apic_baselines._apps.names import new_run_folder
from apic_baselines._apps.plots import draw_learning_curves, save_figure
from apic_baselines._budgets import check_scoring_budget
from apic_baselines._controllers.catalogue import POLICIES
from apic_baselines._evaluation.episodes import rollout
from apic_baselines._optimum.api import scoring_optimum
from apic_gym import load_task
from apic_gym._interface import Progress, checks, task_files, video

FORMAT_VERSION = 1


def compare(
    source: str,
    agents: Sequence[str],
    out: Path,
    seed: int,
    steps: int | None,
    episodes: int,
    progress: bool = False,
) -> tuple[Path, dict[str, Any]]:
    """Train PPO on the task `source`, and score it with every controller and the user's `agents`.

    Returns a new folder under `out` and the contents of its results.json. Each file is written as
    soon as its data is ready, and a policy that fails is reported without stopping the rest.
    """
    task = load_task(source)
    name = Path(source).stem
    check_scoring_budget(task, episodes)
    LEARNERS["ppo"].builder()  # Fail early if an optional dependency is missing.
    checks.import_optional("imageio_ffmpeg", "video")
    user_entries = load_user_agents(agents, task, seed, taken=(*POLICIES, "ppo"), steps=steps)

    with new_run_folder(out, name) as folder:
        # Find the optimum before training, so that warnings about the task appear early.
        optimum = scoring_optimum(task, progress)
        ppo = train("ppo", task, seed, steps, progress)
        ppo.save(folder / "ppo.npz")
        entries = (
            controller_entries(POLICIES, task, seed)
            | {"ppo": PolicyEntry(lambda: ppo)}
            | user_entries
        )
        scores, policies = score_all(entries, task, optimum, episodes, seed, progress)
        results = {
            "format_version": FORMAT_VERSION,
            "task_name": name,
            "seeds": {"training": seed, "evaluation": seed, "optimum": 0},
            "steps": ppo.curve[-1][0],
            "versions": library_versions(),
            **scores,
            "learning_curve": ppo.curve,
            "task": task_files.to_data(task),
        }
        write_json(folder / "results.json", results)
        _save_learning_curve(results, ppo.curve, folder / "learning-curve.png")
        with Progress("playing for the video", progress):
            rollouts = {
                label: rollout(policy, task, seed=seed) for label, policy in policies.items()
            }
        video.save_video(folder / "policies.mp4", task, rollouts, progress=progress)
    return folder, results


def _save_learning_curve(results: dict[str, Any], curve: Curve, path: Path) -> None:
    """Save a plot of PPO's learning curve, with the other policies' costs as horizontal lines."""
    best = results["optimum"]["value"]
    # Use the costs adjusted by the control variate, as the learning curve does.
    lines = {
        e["name"]: cost_from_regret(e, best) for e in results["policies"] if e["name"] != "ppo"
    }
    optimum = best if results["optimum"]["reliable"] else None
    title = f"PPO on {results['task_name']}"
    save_figure(draw_learning_curves(title, {"ppo": [curve]}, lines, optimum), path)
