"""The best feedback law of a task, evaluated on grids, and the table that `apic solve` saves."""

from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.catalogue.optimal import FromOracle
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import rollout
from apic_baselines._optimum.exact.programme import MOST_COORDINATES
from apic_baselines._oracle.api import exact_oracle
from apic_gym import Periodic, Task
from apic_gym._interface import TaskInfo, files, observations

FORMAT_VERSION = 1
# For each number of coordinates: the table's points on each axis, and its most rows in time. It
# then has about a million entries, which take a few seconds to compute.
_POINTS = {1: 401, 2: 65, 3: 25}
_MOST_TIMES = {1: 2500, 2: 300, 3: 64}
_EPISODES = 128  # They show which region the law has to cover.
_MARGIN = 0.15  # As a share of that region's width.


class FeedbackLaw:
    """The optimal control and cost-to-go, in the region that optimal episodes visit.

    Attributes:
        is_exact: whether the law is exactly optimal. Only then is the cost-to-go known.
        box: the lowest and the highest corner of that region, (2, N·d).
        periods: the period of each coordinate along which the box spans one, or else 0.
    """

    def __init__(self, task: Task, seed: int, effort: float) -> None:
        self.task, self._oracle = task, exact_oracle(task, None, effort)
        self.is_exact = self._oracle is not None
        self._policy: Controller
        if self._oracle:
            self._oracle.can_extend = False  # The box's corners are not worth a second solution.
            self._policy = FromOracle(task, self._oracle)
        else:
            self._policy = make_policy("optimal", task, seed, effort=effort)
        x = rollout(self._policy, task, _EPISODES, seed).positions.reshape(-1, np.prod(task.shape))
        extent = np.ptp(x, axis=0).astype(float)
        margin = _MARGIN * (extent + (extent.max() / 5 or 1))
        self.box = np.stack([x.min(0) - margin, x.max(0) + margin])
        self.periods = np.tile(TaskInfo(task).periods, task.shape[0])
        if isinstance(task.space, Periodic):
            lows = np.array([pair[0] if pair else 0 for pair in task.space.bounds] * task.shape[0])
            self.box = np.where(self.periods > 0, [lows, lows + self.periods], self.box)

    def at(self, k: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the control (…, N·d) and the cost-to-go (…) at step k and flat positions x.

        The cost-to-go is NaN unless the law is exact.
        """
        obs = observations.of_coordinates(x.reshape(-1, x.shape[-1]), k / self.task.n_steps)
        actions = self._policy.predict(obs)[0]
        batch = np.moveaxis(observations.positions(obs, self.task.shape), 0, -1)
        rows = np.float32(actions).reshape(len(obs), -1).T
        control = TaskInfo(self.task).particle_controls(self.task.dt * k, batch, rows)
        control = np.moveaxis(control, -1, 0).reshape(x.shape)
        costs = self._oracle.cost_to_go(obs, actions).value if self._oracle else np.nan * obs[:, 0]
        return control, costs.reshape(x.shape[:-1])

    def parameters(self, k: int, x: np.ndarray) -> np.ndarray:
        """Return the λ (…, m) that a `PotentialControl` takes at step k and flat positions x."""
        actuator = TaskInfo(self.task).potential_control
        assert actuator is not None
        obs = observations.of_coordinates(x.reshape(-1, x.shape[-1]), k / self.task.n_steps)
        return actuator._parameters(self._policy.predict(obs)[0]).reshape(*x.shape[:-1], -1)


def has_feedback_law(task: Task, is_exact: bool) -> bool:
    """Return whether a law is at hand. Without noise, a large task has only single trajectories."""
    return is_exact or task.diffusion > 0 or not TaskInfo(task).is_matched


def save_table(path: Path, law: FeedbackLaw) -> bool:
    """Save the law on a regular grid, unless the task has too many coordinates. Say if it did."""
    task, size = law.task, len(law.periods)
    if size > MOST_COORDINATES:
        return False
    axes = np.linspace(law.box[0], law.box[1], _POINTS[size]).T
    x = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    # The control changes the fastest near the horizon, so skipped steps lie early.
    left = np.linspace(1, 0, min(task.n_steps, _MOST_TIMES[size])) ** 1.5
    steps = np.unique(np.rint((task.n_steps - 1) * (1 - left)).astype(int))
    steps = np.arange(task.n_steps) if task.n_steps <= _MOST_TIMES[size] else steps
    rows = [law.at(k, x) for k in steps.tolist()]
    control, costs = (np.array(each, np.float32) for each in zip(*rows, strict=True))
    extra: dict[str, Any] = {}
    if TaskInfo(task).potential_control:
        extra["parameters"] = np.array([law.parameters(k, x) for k in steps.tolist()], np.float32)
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(
            file,
            format_version=FORMAT_VERSION,
            times=task.dt * steps,
            axes=axes,
            periods=law.periods,
            control=control,
            cost_to_go=costs,
            **extra,
        )
    return True
