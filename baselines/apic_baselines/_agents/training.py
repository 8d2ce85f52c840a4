"""Running a learner from the registry."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._agents.agent import Agent, Curve
from apic_baselines._agents.curves import CurveRecorder
from apic_baselines._agents.registry import ALGORITHMS, LEARNERS, Learner
from apic_baselines._budgets import check_training
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Force, Task, load_task
from apic_gym._interface import Progress, TaskInfo, TaskSource, checks, meter


@dataclasses.dataclass(frozen=True)
class Training:
    """What a learner is given: the job to do, and the means to report on it.

    Attributes:
        algorithm: the learner's name.
        seed: the seed that the user gave.
        steps: the budget, in steps of the simulator.
        hyperparameters: the values that the user gave in place of the learner's defaults.
        folder: where to keep logs and checkpoints, if anywhere.
        recorder: measures the learning curve.
    """

    algorithm: str
    task: Task
    seed: int
    steps: int
    bar: Progress
    hyperparameters: Mapping[str, Any]
    folder: Path | None
    recorder: CurveRecorder

    @property
    def curve(self) -> Curve:
        """The learning curve so far. The learner passes this list on to its agent."""
        return self.recorder.points

    @property
    def learner_seed(self) -> int:
        """A 32-bit seed for the learner, which is independent of the curve's episodes."""
        return int(np.random.SeedSequence(self.seed).generate_state(1)[0])

    def report(self, done: int, current_agent: Callable[[], Any]) -> None:
        """Note that `done` steps are trained, and add a point to the curve if one is due."""
        self.bar.update(min(done, self.steps) - self.bar.done)
        if done >= self.steps or self.recorder.is_due(done, self.steps):
            self.bar.note(f"cost {self.recorder.add(done, current_agent()):.4g}")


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
    recorder: CurveRecorder | None = None,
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
    path = None if folder is None else Path(folder)
    recorder = recorder or CurveRecorder(task, seed)
    with Progress(f"training {name}", progress, steps, keep=True) as bar, meter.paused():
        agent = learn(Training(name, task, seed, steps, bar, hyperparameters or {}, path, recorder))
    # The learners count their own steps, also those in compiled code, which the meter cannot see.
    meter.add(recorder.new_steps)
    return agent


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
