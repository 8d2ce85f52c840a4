"""How often the sampler's stated error covers the truth. Prints the table of docs/optimum.md.

    python benchmarks/honesty.py [KIND ...] [--seeds 8]

The method is forced, since `optimal_cost` would solve the separable kinds on a grid.
"""

import argparse
import sys
from typing import NamedTuple

import numpy as np

from apic_baselines._optimum.choice import solve
from apic_baselines._optimum.model import Model, one_blas_thread
from apic_baselines._optimum.problem import Problem
from exact import KINDS

HEADER = (
    "| kind | problems | reliable | covered | wrong while reliable | median stated error "
    "| largest true error |\n|---|---:|---:|---:|---:|---:|---:|"
)


class Outcome(NamedTuple):
    """Of one problem. Errors are in percent of the true F."""

    is_reliable: bool
    stated: float
    true: float
    reference: float


@one_blas_thread()
def solved(kind: str, seed: int) -> Outcome:
    """Set the sampler against the known answer."""
    task, optimum, error = KINDS[kind](seed)
    found = solve(Problem(Model(task), np.random.default_rng(seed)), "sampling")
    percents = 100 * np.array([found.error, found.value - optimum, error]) / abs(optimum)
    outcome = Outcome(bool(found.is_reliable(task)), *percents.tolist())
    print(kind, seed, f"β·F = {task.beta * optimum:.1f}", outcome, file=sys.stderr, flush=True)
    return outcome


def row(kind: str, outcomes: list[Outcome]) -> str:
    """One kind's line of the table."""
    reliable, stated, true, reference = np.abs(outcomes).T
    counts = reliable, true <= stated + reference, reliable * (true > 1)
    cells = [kind, len(outcomes), *(int(each.sum()) for each in counts)]
    cells += [f"{np.median(stated):.2f}%", f"{true.max():.2f}%"]
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--seeds", type=int, default=8, help="problems of each kind")
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    print(HEADER)
    for name in arguments.kinds:
        print(row(name, [solved(name, seed) for seed in seeds]), flush=True)
