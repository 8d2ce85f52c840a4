"""One way in to every learning algorithm, with its budget, progress bar and learning curve."""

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
    """Train an agent with the shipped settings.

    Args:
        algorithm: "ppo", "sac" or "td3", which need the `rl` extra; "bc", which clones the `apic`
            expert; or "diffsim", which follows gradients through the simulator.
        steps: the budget in steps of the simulator, rounded up to whole batches of episodes.
            By default, the algorithm's own.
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
    """The function that trains `algorithm`. This raises if the name or an extra is missing."""
    if algorithm not in ALGORITHMS:
        raise ValueError(
            f"there is no algorithm {algorithm!r}: choose from {', '.join(ALGORITHMS)}"
        )
    if algorithm not in SETTINGS:
        return cloning.clone if algorithm == "bc" else diffsim.descend
    require("stable_baselines3", "rl")
    from apic_baselines._agents.reinforcement import reinforce

    return functools.partial(reinforce, algorithm)


def default_steps(algorithm: str, task: Task) -> int:
    """The shipped budget."""
    if algorithm == "bc":
        return cloning.STEPS
    episodes = diffsim.EPISODES if algorithm == "diffsim" else SETTINGS[algorithm].episodes
    return episodes * task.n_steps


def mean_cost(agent: Any, task: Task, seed: int) -> float:
    """A point of the learning curve: the mean cost, less what Σ u·ξ, of mean zero, explains."""
    played = list(play(agent, task, training_seeds(seed, _CURVE_EPISODES)))
    costs, variates = np.concatenate([(each.costs, each.variates) for each in played], 1)
    return adjusted_mean(costs, variates).value
