"""Plot PPO's regret on training and held-out landscapes against the number it trained on.

    python benchmarks/generalisation.py

It trains `jax-ppo`, and draws docs/media/generalisation.png.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from apic_baselines import make_policy, train
from apic_baselines._apps.plots import fit_scale, save_figure
from apic_baselines._evaluation.scores import cost_over_bound
from apic_gym import Task, load_task

ROOT = Path(__file__).parent.parent
COUNTS = 1, 8, 64, 512, 4096  # The numbers of training landscapes.
SEEDS = 3
STEPS = 2**22
EPISODES = 256  # For each evaluation.


def regrets(task: Task, seed: int) -> list[float]:
    """Train PPO once, and return its regrets on the training and on the held-out landscapes."""
    agent = train("jax-ppo", task, seed, STEPS)
    return [cost_over_bound(agent, task, EPISODES, seen=seen) for seen in (True, False)]


def draw(results: np.ndarray, references: dict[str, float]) -> Figure:
    """Plot regrets of shape (counts, seeds, 2) as the mean over seeds, with their range as a band.

    `references` gives the regrets of other controllers, which are drawn as horizontal lines.
    """
    figure = Figure(figsize=(7, 4), dpi=130, layout="constrained")
    axes = figure.add_subplot()
    curves = ("on its training landscapes", "#0072b2"), ("on held-out landscapes", "#d55e00")
    for rows, (label, colour) in zip(np.moveaxis(results, -1, 0), curves, strict=True):
        axes.plot(COUNTS, rows.mean(1), "o-", color=colour, label=f"PPO {label}")
        axes.fill_between(COUNTS, rows.min(1), rows.max(1), color=colour, alpha=0.2, lw=0)
    for (name, value), colour in zip(references.items(), ("#8c6d31", "#7b3294"), strict=True):
        axes.axhline(value, color=colour, ls="--", lw=1.2, label=f"{name}, held out: {value:.2f}×")
    axes.set(xscale="log", xlabel="training landscapes", ylabel="cost over the optimum")
    axes.set_xticks(COUNTS, map(str, COUNTS))
    axes.minorticks_off()
    fit_scale(axes, "y")
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    unlimited = load_task("random-landscapes")
    lines = {
        name: cost_over_bound(make_policy(name, unlimited), unlimited, EPISODES)
        for name in ("lq", "guide")
    }
    tasks = [unlimited.replace(landscapes=count) for count in COUNTS]
    results = np.array([[regrets(task, seed) for seed in range(SEEDS)] for task in tqdm(tasks)])
    print(lines, *zip(COUNTS, results.round(2).tolist(), strict=True), sep="\n")
    save_figure(draw(results, lines), ROOT / "docs/media/generalisation.png")
