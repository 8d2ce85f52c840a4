"""The `train` function, which runs any learning algorithm and records its learning curve."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from apic_baselines._agents import cloning, diffsim
from apic_baselines._agents.agent import Agent, Curve
from apic_baselines._agents.network import Network
from apic_baselines._agents.scales import measure_scales
from apic_baselines._agents.settings import ALGORITHMS, SETTINGS
from apic_baselines._budgets import check_training
from apic_baselines._evaluation.episodes import play
from apic_baselines._evaluation.intervals import adjusted_mean
from apic_baselines._evaluation.seeds import training_seeds
from apic_gym import Task, load_task
from apic_gym._interface.support import Progress, TaskSource, checks, require

_CURVE_POINTS = 24
_CURVE_EPISODES = 64


def train(
    algorithm: str,
    task: TaskSource = "default",
    seed: int = 0,
    steps: int | None = None,
    progress: bool = False,
) -> Agent:
    """Train an agent with the built-in hyperparameters.

    Args:
        algorithm: "ppo", "sac" or "td3", which need the `rl` extra; "bc", which clones the `apic`
            expert; or "diffsim", which follows gradients through the simulator.
        steps: the budget in steps of the simulator, rounded up to whole batches of episodes. Each
            algorithm has its own default.
    """
    learn, task = learner(algorithm), load_task(task)
    steps = default_steps(algorithm, task) if steps is None else checks.count("steps", steps)
    check_training(task, algorithm, steps)
    sequence = np.random.SeedSequence(checks.count("seed", seed, 0))
    training_seed, curve_seed = sequence.generate_state(2).tolist()
    scales = measure_scales(task)
    reach = SETTINGS[algorithm].reach if algorithm in SETTINGS else None
    curve: Curve = []
    agents: list[Agent] = []

    def report(done: int, network: Network) -> None:
        """Advance the progress bar, and evaluate the network if a point of the curve is due."""
        bar.update(min(done, steps) - bar.done)
        if curve and done < steps and done - curve[-1][0] < steps / _CURVE_POINTS:
            return
        agents[:] = [Agent(algorithm, network, scales, reach, curve, task.max_control)]
        cost = mean_cost(agents[0], task, curve_seed)
        curve.append((done, cost))
        bar.note(f"cost {cost:.4g}")

    label = f"training {algorithm}"
    with Progress(label, progress, steps, keep=True) as bar:
        learn(task, scales, training_seed, steps, report)
    return agents[0]


def learner(algorithm: str) -> Callable[..., None]:
    """Return the function that trains `algorithm`, as f(task, scales, seed, steps, report).

    This raises if the name is unknown, or if the algorithm needs a package that is not installed.
    """
    if algorithm not in ALGORITHMS:
        raise ValueError(
            f"there is no algorithm {algorithm!r}: choose from {', '.join(ALGORITHMS)}"
        )
    if algorithm not in SETTINGS:
        return cloning.clone if algorithm == "bc" else diffsim.descend
    require("stable_baselines3", "rl")
    from apic_baselines._agents.reinforcement import train_with_sb3

    return functools.partial(train_with_sb3, algorithm)


def default_steps(algorithm: str, task: Task) -> int:
    """Return the algorithm's default training budget on this task, in simulator steps."""
    if algorithm == "bc":
        return cloning.STEPS
    episodes = diffsim.EPISODES if algorithm == "diffsim" else SETTINGS[algorithm].episodes
    return episodes * task.n_steps


def mean_cost(agent: Any, task: Task, seed: int) -> float:
    """Estimate an agent's mean episode cost on training seeds, for a point of its learning curve.

    The variance is reduced with the control variate Σ u·ξ, which has mean zero.
    """
    played = list(play(agent, task, training_seeds(seed, _CURVE_EPISODES)))
    costs, variates = np.concatenate([(each.costs, each.variates) for each in played], 1)
    return adjusted_mean(costs, variates).value
