"""Run a comparison, and write its results to a new folder."""

import importlib.util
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
from apic_baselines._optimum.result import Optimum, reference
from apic_gym import load_task
from apic_gym._interface import Progress, task_files, video

FORMAT_VERSION = 1
_LEARNERS = "ppo", "jax-ppo"


def compare(
    source: str,
    agents: Sequence[str],
    out: Path,
    seed: int,
    steps: int | None,
    episodes: int,
    progress: bool = False,
) -> tuple[Path, dict[str, Any]]:
    """Train agents on the task `source`, and score them with the controllers and `agents`.

    The agents are the unaided jax-ppo and, if the `rl` extra is installed, the aided PPO.

    Returns a new folder under `out` and the contents of its results.json. Each file is written as
    soon as its data is ready, and a policy that fails is reported without stopping the rest.
    """
    task = load_task(source)
    name = Path(source).stem
    check_scoring_budget(task, episodes)
    learners = [each for each in _LEARNERS if LEARNERS[each].is_installed]
    video_name = "policies.mp4" if importlib.util.find_spec("imageio_ffmpeg") else "policies.gif"
    user_entries = load_user_agents(agents, task, seed, taken=(*POLICIES, *_LEARNERS), steps=steps)

    with new_run_folder(out, name) as folder:
        # Find the optimum before training, so that warnings about the task appear early.
        optimum = scoring_optimum(task, progress)
        entries, curves = controller_entries(POLICIES, task, seed), {}
        for learner in learners:
            agent = train(learner, task, seed, steps, progress)
            agent.save(folder / f"{learner}.npz")
            entries[learner] = PolicyEntry(lambda agent=agent: agent)  # type: ignore[misc]
            curves[learner] = agent.curve
        entries |= user_entries
        scores, policies = score_all(entries, task, optimum, episodes, seed, progress)
        results = {
            "format_version": FORMAT_VERSION,
            "task_name": name,
            "seeds": {"training": seed, "evaluation": seed, "optimum": 0},
            "steps": curves[learners[0]][-1][0],
            "versions": library_versions(),
            **scores,
            "learning_curve": curves[learners[0]],
            "learning_curves": curves,
            "task": task_files.to_data(task),
        }
        write_json(folder / "results.json", results)
        _save_learning_curve(results, curves, folder / "learning-curve.png")
        with Progress("playing for the video", progress):
            rollouts = {
                label: rollout(policy, task, seed=seed) for label, policy in policies.items()
            }
        video.save_video(folder / video_name, task, rollouts, progress=progress)
    return folder, results


def _save_learning_curve(results: dict[str, Any], curves: dict[str, Curve], path: Path) -> None:
    """Save a plot of the learning curves, with the other policies' costs as horizontal lines."""
    best = Optimum(**results["optimum"])
    # Use the costs adjusted by the control variate, as the learning curve does.
    lines = {
        e["name"]: cost_from_regret(e, best) for e in results["policies"] if e["name"] not in curves
    }
    optimum = reference(best).value if reference(best).reliable else None
    title = f"Learning on {results['task_name']}"
    save_figure(
        draw_learning_curves(
            title, {name: [curve] for name, curve in curves.items()}, lines, optimum
        ),
        path,
    )
