"""Running a learner from the registry, and recording its learning curve."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._agents.agent import Agent, Curve
from apic_baselines._agents.registry import ALGORITHMS, LEARNERS, Learner
from apic_baselines._budgets import check_training
from apic_baselines._evaluation.episodes import play
from apic_baselines._evaluation.intervals import adjusted_mean
from apic_baselines._evaluation.seeds import training_seeds
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Force, Task, load_task
from apic_gym._interface import Progress, TaskInfo, TaskSource, checks

_CURVE_POINTS = 24
_CURVE_EPISODES = 64


@dataclasses.dataclass(frozen=True)
class Training:
    """What a learner is given: the job to do, and the means to report on it.

    Attributes:
        algorithm: the learner's name.
        seed: the seed that the user gave.
        steps: the budget, in steps of the simulator.
        hyperparameters: the values that the user gave in place of the learner's defaults.
        folder: where to keep logs and checkpoints, if anywhere.
        curve_points: about how many points of the curve `report` measures after the first.
        curve: the learning curve so far. The learner passes this list on to its agent.
    """

    algorithm: str
    task: Task
    seed: int
    steps: int
    bar: Progress
    hyperparameters: Mapping[str, Any]
    folder: Path | None
    curve_points: int
    curve: Curve = dataclasses.field(default_factory=list)

    @property
    def learner_seed(self) -> int:
        """A 32-bit seed for the learner, which is independent of the curve's episodes."""
        return self._derived_seeds[0]

    def report(self, done: int, current_agent: Callable[[], Any]) -> None:
        """Note that `done` steps are trained, and add a point to the curve if one is due."""
        self.bar.update(min(done, self.steps) - self.bar.done)
        is_due = not self.curve or done - self.curve[-1][0] >= self.steps / self.curve_points
        if is_due or done >= self.steps:
            self.add_to_curve(done, current_agent(), self._derived_seeds[1])

    def add_to_curve(self, done: int, agent: Any, seed: int) -> None:
        """Measure the agent's mean cost on the training episodes of `seed`, and record it.

        The control variate Σ u·ξ, which has mean zero, reduces the variance of the estimate.
        """
        played = list(play(agent, self.task, training_seeds(seed, _CURVE_EPISODES)))
        costs, variates = np.concatenate([(each.costs, each.variates) for each in played], 1)
        cost = adjusted_mean(costs, variates).value
        self.curve.append((done, cost))
        self.bar.note(f"cost {cost:.4g}")

    @property
    def _derived_seeds(self) -> list[int]:
        return np.random.SeedSequence(self.seed).generate_state(2).tolist()


def train(
    algorithm: str,
    task: TaskSource = "default",
    seed: int = 0,
    steps: int | None = None,
    progress: bool = False,
    *,
    folder: str | os.PathLike[str] | None = None,
    **hyperparameters: Any,
) -> Agent:
    """Train an agent.

    Args:
        algorithm: "jax-ppo" or "jax-td3", which see only observations and rewards. The others use
            knowledge of the task: "ppo", "sac" and "td3", which need the `rl` extra; "bc", which
            clones the `apic` expert; and "diffsim", which follows gradients through the simulator.
        steps: the budget in steps of the simulator, rounded up to whole batches of episodes. Each
            algorithm has its own default.
        folder: for "jax-ppo" and "jax-td3", where to keep the log, the latest agent and a
            checkpoint. The same call with the same folder resumes an interrupted run.
        **hyperparameters: for "jax-ppo" and "jax-td3", values in place of their defaults.
    """
    if algorithm not in ALGORITHMS:
        raise ValueError(
            f"there is no algorithm {algorithm!r}: choose from {', '.join(ALGORITHMS)}"
        )
    return run_learner(algorithm, task, seed, steps, progress, hyperparameters, folder)


def run_learner(
    name: str,
    task: TaskSource,
    seed: int,
    steps: int | None,
    progress: bool = False,
    hyperparameters: Mapping[str, Any] | None = None,
    folder: str | os.PathLike[str] | None = None,
    curve_points: int = _CURVE_POINTS,
) -> Any:
    """Train any learner of the registry. Its agent has `predict`, `curve` and `files`."""
    learner = LEARNERS[name]
    refused = [] if learner.is_configurable else [*(hyperparameters or {})]
    if folder is not None and not learner.is_resumable:
        refused.append("folder")
    if refused:
        others = " and ".join(name for name in ALGORITHMS if LEARNERS[name].is_configurable)
        raise TypeError(f"{name} does not take {', '.join(refused)}: only {others} do")
    task = load_task(task)
    learn = _learner_for(name, task).builder()
    steps = learner.default_steps(task.n_steps) if steps is None else checks.count("steps", steps)
    check_training(task, name, steps, learner.stores_steps)
    seed = checks.count("seed", seed, 0)
    with Progress(f"training {name}", progress, steps, keep=True) as bar:
        path = None if folder is None else Path(folder)
        return learn(
            Training(name, task, seed, steps, bar, hyperparameters or {}, path, curve_points)
        )


def _learner_for(name: str, task: Task) -> Learner:
    """Return the learner or its stand-in, or raise `Unsuited` if neither suits the actions."""
    learner = LEARNERS[name]
    if learner.needs == "force" and not (isinstance(task.actuator, Force) and task.feedback):
        if not learner.stand_in:
            raise Unsuited(f"{name} needs the actuator Force, with feedback: use jax-ppo")
        learner = LEARNERS[learner.stand_in]
    if learner.needs == "continuous" and TaskInfo(task).action_set.n_choices:
        raise Unsuited(f"{name} needs continuous actions, and these are discrete: use jax-ppo")
    return learner
