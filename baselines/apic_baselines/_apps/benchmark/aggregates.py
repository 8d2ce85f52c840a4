"""Compare agents over all tasks at once, in the ways that Agarwal et al. (2021) recommend.

Only the tasks with a reliable ratio of cost to optimum count, and only the agents that have a
score on all of them. Those are the agents with an interquartile mean (IQM).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.stats import trim_mean

from apic_baselines._apps.benchmark.optima import is_aggregated
from apic_baselines._apps.benchmark.suites import USER_GROUP
from apic_baselines._evaluation.intervals import probability_of_improvement

_CURVE_FRACTIONS = np.linspace(0, 1, 25)[1:]  # Of each run's training.

Run = dict[str, Any]


class Progression(NamedTuple):
    """An agent's IQM during training, and the mean steps and CPU seconds spent at each point."""

    steps: np.ndarray
    seconds: np.ndarray
    iqm: np.ndarray


def complete_runs(results: dict[str, Any]) -> dict[str, list[list[Run]]]:
    """Map each agent with an IQM, from the best to the worst, to its runs [task][seed]."""
    tasks = [task["name"] for task in results["tasks"] if is_aggregated(task)]
    runs: dict[tuple[str, str], list[Run]] = {}
    for run in results["runs"]:
        runs.setdefault((run["agent"], run["task"]), []).append(run)
    agents = [entry["agent"] for entry in results["leaderboard"] if entry["iqm"]]
    return {agent: [runs[agent, task] for task in tasks] for agent in agents}


def ratios(results: dict[str, Any]) -> dict[str, list[list[float]]]:
    """Map each agent with an IQM to its ratios of cost to optimum, [task][seed]."""
    return {
        agent: [[run["regret"] for run in row] for row in rows]
        for agent, rows in complete_runs(results).items()
    }


def improvements(results: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the probability that an agent improves on each rival, with its 95% interval.

    Each of the user's agents is compared with all the others. If the user has none, the best
    unaided learner takes their place, or the best agent if no learner is unaided.
    """
    scores = ratios(results)
    groups = {entry["agent"]: entry.get("group") for entry in results["leaderboard"]}
    own = [agent for agent in scores if groups[agent] == USER_GROUP]
    unaided = [agent for agent in scores if groups[agent] == "unaided"]
    return [
        {"agent": agent, "rival": rival}
        | probability_of_improvement(scores[agent], scores[rival])._asdict()
        for agent in own or unaided[:1] or [*scores][:1]
        for rival in scores
        if rival != agent
    ]


def progressions(results: dict[str, Any]) -> dict[str, Progression]:
    """Return how the IQM fell during training, for each agent whose training is known.

    Only curves that the benchmark measured itself are comparable. An agent without such curves has
    one point, which is its final score.
    """
    found = {}
    for agent, rows in complete_runs(results).items():
        runs = [run for row in rows for run in row]
        if all(run.get("steps_used") and "cpu_seconds" in run for run in runs):
            has_curves = all(len(run.get("curve_seconds", ())) > 1 for run in runs)
            steps, seconds, scores = np.stack(
                [_resampled(run) if has_curves else _final_point(run) for run in runs], 1
            )
            found[agent] = Progression(steps.mean(0), seconds.mean(0), trim_mean(scores, 0.25))
    return found


def _resampled(run: Run) -> np.ndarray:
    """Return a run's steps, seconds and ratio at fixed fractions of its training, (3, points).

    A curve rests on a few episodes, which may be easier or harder than the mean. So it is scaled to
    end at the run's regret, which is that of the same policy on many episodes.
    """
    steps, costs = np.transpose(run["curve"])
    optimum = (costs[-1] if costs[-1] > 0 else run["adjusted_cost"]) / run["regret"]
    wanted = _CURVE_FRACTIONS * run["steps_used"]
    series = steps, run["curve_seconds"], costs / optimum
    return np.array([np.interp(wanted, steps, each) for each in series])


def _final_point(run: Run) -> np.ndarray:
    return np.array([[run["steps_used"]], [run["cpu_seconds"]], [run["regret"]]])
