"""Plot the sampling controllers' cost against their number of paths.

Usage: python benchmarks/paths.py, which redraws docs/media/paths.png and prints its numbers.
"""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import apic_gym
from apic_baselines import evaluate, make_policy, optimal_cost
from apic_baselines._apps.plots import save_figure

PATHS = (4, 16, 64, 256)
COLOURS = {"apic-paper": "#d55e00", "mppi": "#007a58", "apic": "#0072b2"}


def main() -> None:
    warnings.filterwarnings("ignore", "max_control")
    low = apic_gym.load_task("double-well", potential=apic_gym.DoubleWell(0.5))
    cases = ("the default task", apic_gym.load_task("default"), 16), ("a low barrier", low, 200)
    figure = Figure((8, 3.2), layout="constrained")
    for axes, (title, task, episodes) in zip(figure.subplots(1, 2), cases, strict=True):
        bound = optimal_cost(task, exact=False)
        for name, colour in COLOURS.items():
            policies = (make_policy(name, task, n_paths=paths) for paths in PATHS)
            regrets = [
                evaluate(policy, task, episodes, progress=True, optimum=bound).regret
                for policy in policies
            ]
            print(title, name, *regrets, sep="  ", flush=True)
            low_ends, values, high_ends = np.transpose([(r.low, r.value, r.high) for r in regrets])
            axes.plot(PATHS, values, "o-", color=colour, label=name)
            axes.fill_between(PATHS, low_ends, high_ends, color=colour, alpha=0.2, linewidth=0)
        axes.axhline(1, color="black", linewidth=0.8, linestyle="--", label="the optimum")
        axes.set(xscale="log", yscale="log", title=title, xlabel="paths for each decision")
        top = axes.get_ylim()[1]
        ticks = [tick for tick in (1, 1.5, 2, 3, 5, 10, 20) if tick <= top]
        axes.set_xticks(PATHS, map(str, PATHS))
        axes.set_yticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("cost over the optimum")
    figure.axes[1].legend(frameon=False)
    save_figure(figure, Path(__file__).parent.parent / "docs" / "media" / "paths.png")


if __name__ == "__main__":
    main()
