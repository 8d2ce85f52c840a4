"""How much of the expert's distance from the bound is the O(dt) gap, which no policy closes.

    python benchmarks/time_steps.py [CASE ...]

The gap halves with dt, and the guide's own error stays. So two time steps tell them apart.
It prints the rows of the table in docs/controllers.md.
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
    """The guide's excess at dt and at dt/2, what is left of it at 0, and apic's difference."""
    task = CASES[case]
    best, finer = solved(task), solved(task.replace(dt=task.dt / 2))
    (coarse, coarse_error), (fine, fine_error) = excess(best), excess(finer)
    own, error = 2 * fine - coarse, np.hypot(2 * fine_error, coarse_error)
    apic, guide = (evaluate(make_policy(name, task), task, EPISODES) for name in ("apic", "guide"))
    change = mean(100 * (apic.costs - guide.costs) / best.value)
    return f"| {case} | {coarse:.1f} | {fine:.1f} | {own:.1f} ± {error:.1f} | {change:+.2g} |"


def solved(task: Task) -> Optimum:
    """The optimum, which is also shown with its time."""
    begin, best = time.perf_counter(), optimal_cost(task)
    print(f"dt = {task.dt}: {best}, {time.perf_counter() - begin:.0f} s", file=sys.stderr)
    return best


def excess(best: Optimum) -> tuple[float, float]:
    """How far the guide lies above the bound, and the standard error of that, in percent."""
    assert best.attained is not None
    error = float(np.hypot(best.stderr, best.attained_stderr))
    return 100 * (best.attained / best.value - 1), 100 * error / best.value


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "max_control")
    for name in sys.argv[1:] or CASES:
        print(row(name), flush=True)
