"""Train one learner from several seeds on each task, and print its mean cost over the optimum.

Usage: python benchmarks/learners.py LEARNER [--steps 2e7] [--tasks …] [--set NAME=VALUE …]

This measures the tables of docs/agents.md. It scores on many more episodes than the suite does, and
it can change hyperparameters. The first seed's time includes the compilation.
"""

import argparse
import time
from typing import Any

import numpy as np

from apic_baselines._agents.registry import LEARNERS
from apic_baselines._agents.training import run_learner
from apic_baselines._apps.benchmark.suites import SUITES
from apic_baselines._cli.options import assignment
from apic_baselines._evaluation.scores import cost_over_bound

EPISODES = 2048  # The sampling error of one run's score is then about 1% or less.


def measure(
    learner: str, task: str, seed: int, steps: int, hyperparameters: dict[str, Any]
) -> tuple[float, float]:
    """Train once, and return the cost over the optimum and the seconds that training took."""
    begin = time.perf_counter()
    agent = run_learner(learner, task, seed, steps, hyperparameters=hyperparameters)
    seconds = time.perf_counter() - begin
    return cost_over_bound(agent, task, EPISODES, seed), seconds


def main() -> None:
    """Print a row for each task."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("learner", choices=LEARNERS)
    parser.add_argument("--steps", type=float, default=2**19)
    parser.add_argument("--tasks", nargs="+", default=SUITES["v1"].tasks)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--set", type=assignment, nargs="+", default=[], metavar="NAME=VALUE")
    arguments = parser.parse_args()
    given = dict(arguments.set)
    print("| task | mean | each seed | seconds |\n|---|--:|---|---|")
    for task in arguments.tasks:
        runs = [
            measure(arguments.learner, task, seed, int(arguments.steps), given)
            for seed in range(arguments.seeds)
        ]
        ratios, seconds = np.transpose(runs)
        print(
            f"| {task} | {ratios.mean():.3f} | {ratios.round(3)} | {seconds.round(1)} |", flush=True
        )


if __name__ == "__main__":
    main()
