"""Measure how often a bracket holds the exact optimum, and how narrow it is on 12 coordinates.

Usage: python benchmarks/brackets.py [--seeds 3] [KIND … | springs]

Each seeded problem is solved exactly, and then bracketed with the exact methods switched off.
To afford many problems, their brackets leave out the last and longest period of training.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

from apic_baselines import optimal_cost
from apic_baselines._caches.compiled import keep_compiled_code
from apic_baselines._optimum import unmatched
from apic_baselines._optimum.api import exact_optimum
from apic_baselines._optimum.bracket import method
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.problem import Problem

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from swimmers import pushed_swimmers
from unmatched_problems import KINDS, problem

USUAL = method.BracketSettings()
SHORTER = USUAL._replace(training_seconds=USUAL.training_seconds[:2], dual_seconds=15)


def measure(kind: str, seed: int) -> tuple[bool, bool, bool, float]:
    """Return whether the bracket holds the truth, is reliable, and is wrongly so, and its width."""
    task = problem(kind, seed)
    truth, job = exact_optimum(task), Problem(Model(task), np.random.default_rng(seed))
    found = unmatched.from_bracket(task, method.solve(job, SHORTER))
    assert truth.value is not None and found.attained is not None
    low = found.value - 3 * found.stderr - found.doubt - truth.error
    high = found.attained + 3 * found.attained_stderr + truth.error
    print(f"  {kind} {seed}: {truth.value:.5g} is {found}", file=sys.stderr, flush=True)
    is_wrong = found.reliable and abs(found.value / truth.value - 1) > 0.01
    return low <= truth.value <= high, found.reliable, is_wrong, found.attained / found.value - 1


def main() -> None:
    """Print a row for each kind of problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=[*KINDS, "springs"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    keep_compiled_code()
    print("| kind | problems | holds the truth | reliable | wrong while reliable | median width |")
    for kind in arguments.kinds:
        if kind == "springs":
            begin, found = time.perf_counter(), optimal_cost(pushed_swimmers(4), exact=False)
            print(f"Four swimmers on springs, in {time.perf_counter() - begin:.0f} s: {found}")
            continue
        rows = np.array([measure(kind, seed) for seed in range(arguments.seeds)])
        counts = " | ".join(str(int(total)) for total in rows[:, :3].sum(0))
        print(f"| {kind} | {len(rows)} | {counts} | {np.median(rows[:, 3]):.1%} |", flush=True)


if __name__ == "__main__":
    main()
