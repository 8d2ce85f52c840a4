"""The expert beside its guide, on the hard presets and away from their starts.

    python benchmarks/experts.py [CASE ...]

It prints the rows of the table in docs/controllers.md.
"""

import sys
import warnings

import apic_gym
from apic_baselines import evaluate, make_policy, optimal_cost
from apic_baselines._evaluation.intervals import mean

ELSEWHERE = apic_gym.UniformStart([0.4, -0.4], 0.05, 5)
CASES = {  # The preset that the policies are made for, any other start, and the episodes.
    "two-valleys": ("two-valleys", None, 32),
    "rugged-network": ("rugged-network", None, 8),
    "kink-chain": ("kink-chain", None, 8),
    "cluster-swap": ("cluster-swap", None, 8),
    "muller-brown": ("muller-brown", None, 32),
    "vortex-swimmer": ("vortex-swimmer", None, 32),
    "towing": ("towing", None, 8),
    "moving-barrier": ("moving-barrier", None, 32),
    "yielding-wells": ("yielding-wells", None, 8),
    "sphere": ("sphere", None, 8),
    "default-elsewhere": ("default", ELSEWHERE, 32),
    "two-valleys-elsewhere": ("two-valleys", ELSEWHERE, 32),
}


def row(case: str) -> str:
    """The guide's cost comes from many episodes, and apic's from its difference on a few."""
    preset, start, episodes = CASES[case]
    task = apic_gym.load_task(preset, **({"start": start} if start else {}))
    best, guide = optimal_cost(task), make_policy("guide", preset)
    many = evaluate(guide, task, 4096)
    apic = evaluate(make_policy("apic", preset), task, episodes, progress=True)
    change = mean(100 * (apic.costs - evaluate(guide, task, episodes).costs) / best.value)
    naive = evaluate(make_policy("lq", task), task, 256).regret
    print(case, best, f"clipped {many.clipped:.2g}", file=sys.stderr)
    return f"| {case} | {naive.value:.2f}× | {many.regret} | {change:+.2g} | {episodes} |"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "max_control")
    for name in sys.argv[1:] or CASES:
        print(row(name), flush=True)
