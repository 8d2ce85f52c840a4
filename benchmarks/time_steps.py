"""Split the guide's excess over the lower bound into a time-step gap and the guide's own error.

    python benchmarks/time_steps.py [CASE ...]

No policy can close the O(dt) gap. It halves when dt is halved, while the guide's own error stays
the same, so solving at two time steps separates the two. The script prints the rows of the table in
docs/controllers.md.
"""

import sys
import time
import warnings

import numpy as np

from apic_baselines import Optimum, evaluate, make_policy, optimal_cost
from apic_baselines._evaluation.intervals import mean
from apic_gym import Task, load_task

CASES = {
    "long-chain": load_task("kink-chain", start=-np.ones((30, 1)), dt=0.02),
    "warm-cluster": load_task("cluster-swap", diffusion=0.1, dt=0.0075),
}
EPISODES = 8


def row(case: str) -> str:
    """Return the table row for one case, with all figures in percent of the optimum.

    The cells are the guide's excess at dt and at dt/2, its extrapolation to dt = 0, and the cost of
    `apic` minus that of the guide.
    """
    task = CASES[case]
    best = solve(task)
    finer = solve(task.replace(dt=task.dt / 2))
    coarse, coarse_error = excess(best)
    fine, fine_error = excess(finer)
    limit = 2 * fine - coarse
    error = np.hypot(2 * fine_error, coarse_error)
    apic, guide = (evaluate(make_policy(name, task), task, EPISODES) for name in ("apic", "guide"))
    change = mean(100 * (apic.costs - guide.costs) / best.value)
    return f"| {case} | {coarse:.1f} | {fine:.1f} | {limit:.1f} ± {error:.1f} | {change:+.2g} |"


def solve(task: Task) -> Optimum:
    """Compute the optimum, and print it to stderr with the time that it took."""
    begin = time.perf_counter()
    best = optimal_cost(task)
    print(f"dt = {task.dt}: {best}, {time.perf_counter() - begin:.0f} s", file=sys.stderr)
    return best


def excess(best: Optimum) -> tuple[float, float]:
    """Return how far the guide's cost lies above the bound, and its standard error, in percent."""
    assert best.attained is not None
    error = float(np.hypot(best.stderr, best.attained_stderr))
    return 100 * (best.attained / best.value - 1), 100 * error / best.value


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "max_control")
    for name in sys.argv[1:] or CASES:
        print(row(name), flush=True)
