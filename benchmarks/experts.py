"""Compare the `apic` controller with its guide, on the hard presets and from unfamiliar starts.

    python benchmarks/experts.py [CASE ...]

It prints the rows of the table in docs/controllers.md.
"""

import sys
import warnings

import apic_gym
from apic_baselines import evaluate, make_policy, optimal_cost
from apic_baselines._evaluation.intervals import mean

OTHER_START = apic_gym.UniformStart([0.4, -0.4], 0.05, 5)
# For each case: the preset that the policies are built for, a different start to evaluate them from
# (or None), and the number of episodes of `apic`.
CASES = {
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
    "default-elsewhere": ("default", OTHER_START, 32),
    "two-valleys-elsewhere": ("two-valleys", OTHER_START, 32),
}


def row(case: str) -> str:
    """Return the table row for one case.

    The guide's cost is measured on many episodes. `apic` is slower, so it is measured by its
    difference from the guide on a few shared episodes.
    """
    preset, start, episodes = CASES[case]
    task = apic_gym.load_task(preset, **({"start": start} if start else {}))
    best = optimal_cost(task, exact=False)
    guide = make_policy("guide", preset)
    guide_score = evaluate(guide, task, 4096, optimum=best)
    apic = evaluate(make_policy("apic", preset), task, episodes, progress=True)
    change = mean(100 * (apic.costs - evaluate(guide, task, episodes).costs) / best.value)
    lq_regret = evaluate(make_policy("lq", task), task, 256, optimum=best).regret.value
    print(case, best, f"clipped {guide_score.clipped:.2g}", file=sys.stderr)
    return f"| {case} | {lq_regret:.2f}× | {guide_score.regret} | {change:+.2g} | {episodes} |"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "max_control")
    for name in sys.argv[1:] or CASES:
        print(row(name), flush=True)
