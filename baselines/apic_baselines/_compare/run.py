"""Running a comparison, and writing its folder."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from scipy.special import stdtrit
from tqdm import tqdm

from apic_baselines import POLICIES, Evaluation, evaluate, make_policy, optimal_cost, rollout
from apic_baselines._agents.agent import Curve
from apic_baselines._agents.loading import users_agent
from apic_baselines._agents.plot import learning_curves, save_figure
from apic_baselines._agents.training import learner, train
from apic_baselines._formats import library_versions, write_json
from apic_baselines._names import new_run_folder, short_names
from apic_baselines._video import save_video
from apic_gym import load_task
from apic_gym._errors import require
from apic_gym._files.schema import to_data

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
    """Train PPO, and score it with every controller and with users' `agents`.

    Returns a new folder under `out` and the contents of its results.json. Each file is written as
    soon as it can be, and a policy that fails is reported without stopping the rest.
    """
    task, name = load_task(source), Path(source).stem
    learner("ppo")
    require("imageio_ffmpeg", "video")
    learned = {}
    for agent, label in short_names(agents).items():
        label += " (agent)" if label in (*POLICIES, "ppo") else ""
        learned[label] = users_agent(agent, task, seed)
        rollout(learned[label], task, 2)  # One that cannot act should fail before the long work.

    with new_run_folder(out, name) as folder:
        ppo = train("ppo", task, seed, steps, progress)
        ppo.save(folder / "ppo.npz")
        optimum = optimal_cost(task, progress=progress)
        learned = {"ppo": ppo} | learned
        entries, failures, rollouts = [], [], {}
        status = {"leave": False, "disable": not progress}
        for label in (*POLICIES, *learned):
            try:
                with tqdm(desc=label, bar_format="preparing {desc}", **status):
                    policy = learned[label] if label in learned else make_policy(label, task, seed)
                bar = progress and f"evaluating {label}"
                score = evaluate(policy, task, episodes, seed, progress=bar, optimum=optimum)
                rollouts[label] = rollout(policy, task, seed=seed)
                entries.append(_entry(label, score))
            except Exception as error:
                warnings.warn(f"{label} failed, and is left out: {error}", stacklevel=2)
                failures.append({"name": label, "error": str(error)})

        results = {
            "format_version": FORMAT_VERSION,
            "task_name": name,
            "seeds": {"training": seed, "evaluation": seed, "optimum": 0},
            "steps": ppo.curve[-1][0],
            "episodes": episodes,
            "versions": library_versions(),
            "optimum": dataclasses.asdict(optimum),
            "policies": entries,
            "failures": failures,
            "learning_curve": ppo.curve,
            "task": to_data(task),
        }
        write_json(folder / "results.json", results)
        _plot(results, ppo.curve, folder / "learning-curve.png")
        save_video(folder / "policies.mp4", task, rollouts, progress=progress)
    return folder, results


def _entry(name: str, score: Evaluation) -> dict[str, Any]:
    half = float(stdtrit(len(score.costs) - 1, 0.975)) * score.stderr
    measures = ("stderr", "work", "distance", "decision_time", "clipped")
    return {
        "name": name,
        "cost": score.mean,
        "interval": [score.mean - half, score.mean + half],
        "regret": dataclasses.asdict(score.regret),
        **{measure: getattr(score, measure) for measure in measures},
    }


def _plot(results: dict[str, Any], curve: Curve, path: Path) -> None:
    best, lines = results["optimum"]["value"], {}
    for entry in results["policies"]:
        if entry["name"] != "ppo":  # As on the curve, the cost is adjusted by the control variate.
            value, kind = entry["regret"]["value"], entry["regret"]["kind"]
            lines[entry["name"]] = value * best if kind == "ratio" else value + best
    optimum = best if results["optimum"]["reliable"] else None
    title = f"PPO on {results['task_name']}"
    save_figure(learning_curves(title, {"ppo": [curve]}, lines, optimum), path)
