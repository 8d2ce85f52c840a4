"""Choose each tuned learner's one setting for all tasks, on tasks outside the benchmark suite.

Usage: .venv/bin/python scripts/tune_learners.py [LEARNER ...]

Every learner gets the same budget: a random search over `TRIALS` settings, each of which trains for
`STEPS` steps on every task of `TASKS`, followed by a second seed for the best `FINALISTS`. A
setting's score is the geometric mean of its cost over the optimum. Each run is saved as soon as it
ends, so the command resumes. A test checks that the learners' defaults are the winners.
"""

import argparse
import json
import statistics
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._agents.curves import CurveRecorder
from apic_baselines._agents.formats import write_json
from apic_baselines._agents.training import run_learner
from apic_baselines._caches.compiled import keep_compiled_code
from apic_baselines._evaluation.scores import cost_over_bound
from apic_gym import load_task

PATH = Path(__file__).with_name("tuned_learners.json")
TASKS = "default", "two-valleys", "muller-brown", "vortex-swimmer"
STEPS = 2**19
TRIALS = 10
FINALISTS = 2

# The values to try. Hyperparameters that are not listed keep their defaults.
_OFF_POLICY: dict[str, list[float]] = {
    "action_range": [1.5, 2.0, 3.0],
    "return_steps": [3, 5, 8],
    "buffer_size": [8000, 16_000, 64_000],
}
_ENTROPY = {"noise": [0.25, 0.4, 0.6], "temperature": [0.003, 0.01, 0.1]}
SPACES: dict[str, dict[str, list[float]]] = {
    "jax-ppo": {
        "learning_rate": [2e-3, 3e-3, 5e-3],
        "critic_learning_rate": [3e-3, 1e-2],
        "gae_lambda": [0.75, 0.85, 0.9],
        "clip_range": [0.3, 0.45],
        "first_noise": [1.6, 2.2, 3.0],
        "last_noise": [0.6, 0.8, 1.1],
    },
    "jax-td3": {
        "learning_rate": [3e-4, 4e-4, 6e-4],
        "critic_learning_rate": [2e-3, 3e-3],
        "target_rate": [0.1, 0.2],
        "linear_range": [0.05, 0.1, 0.2],
        "recent_share": [0.3, 0.4, 0.5],
        "first_noise": [1.2, 1.5],
        "last_noise": [0.5, 0.6, 0.7],
    },
    "tuned-ppo": {
        "action_range": [2.0, 3.0, 5.0],
        "noise": [0.8, 1.2, 1.8],
        "learning_rate": [3e-3, 6e-3, 1e-2],
        "epochs": [6, 10, 15],
        "gae_lambda": [0.7, 0.8, 0.9],
        "clip_range": [0.2, 0.3, 0.45],
    },
    "tuned-sac": _OFF_POLICY
    | _ENTROPY
    | {"action_range": [1.0, 1.5, 2.0], "return_steps": [2, 3, 5], "learning_rate": [2e-3, 5e-3]},
    "tuned-td3": _OFF_POLICY
    | {"noise": [0.5, 0.8, 1.2], "learning_rate": [2e-3, 4e-3, 8e-3], "policy_delay": [4, 8, 16]},
    "sbx-crossq": _OFF_POLICY
    | _ENTROPY
    | {"learning_rate": [5e-4, 1e-3, 2e-3], "critic_width": [64, 128]},
}

Run = dict[str, Any]


def candidates(learner: str) -> list[dict[str, float]]:
    """Return the distinct settings to try, which are the same at every call."""
    rng, space = np.random.default_rng(0), SPACES[learner]
    settings: list[dict[str, float]] = []
    while len(settings) < TRIALS:
        drawn = {name: values[rng.integers(len(values))] for name, values in space.items()}
        if drawn not in settings:
            settings.append(drawn)
    return settings


def ranked(runs: list[Run], settings: list[dict[str, float]], seeds: int) -> list[dict[str, float]]:
    """Sort settings from best to worst, by their runs with the first `seeds` seeds."""

    def score(setting: dict[str, float]) -> float:
        own = (run for run in runs if run["setting"] == setting and run["seed"] < seeds)
        return statistics.geometric_mean(ratio for run in own for ratio in run["ratios"].values())

    return sorted(settings, key=score)


def winner(learner: str, runs: list[Run]) -> dict[str, float]:
    """Return the best setting, from the runs of a finished search."""
    return ranked(runs, ranked(runs, candidates(learner), 1)[:FINALISTS], 2)[0]


def measure(learner: str, setting: dict[str, Any], seed: int) -> Run:
    """Train on each task, and return the costs over the optimum."""
    ratios = {}
    for task in TASKS:
        recorder = CurveRecorder(load_task(task), seed, wanted=1)
        agent = run_learner(learner, task, seed, STEPS, hyperparameters=setting, recorder=recorder)
        ratios[task] = cost_over_bound(agent, task, 128, seed)
    return {"setting": setting, "seed": seed, "ratios": ratios}


def main() -> None:
    """Finish each learner's search, and print its best setting."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("learners", nargs="*", metavar="LEARNER", help="all, if none is named")
    parser.add_argument("--file", type=Path, default=PATH)
    arguments = parser.parse_args()
    keep_compiled_code()
    saved = json.loads(arguments.file.read_text("utf-8"))["runs"] if arguments.file.exists() else {}
    for learner in arguments.learners or SPACES:
        runs, settings = saved.setdefault(learner, []), candidates(learner)
        for seed, survivors in enumerate([FINALISTS, 1]):
            for setting in settings:
                if not any((run["setting"], run["seed"]) == (setting, seed) for run in runs):
                    runs.append(measure(learner, setting, seed))
                    write_json(arguments.file, {"format_version": 1, "runs": saved})
                    print(learner, runs[-1], flush=True)
            settings = ranked(runs, settings, seed + 1)[:survivors]
        print(f"The best setting of {learner}: {settings[0]}")


if __name__ == "__main__":
    main()
