"""The base of the oracles that estimate a lower bound, for want of an exact method."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.model import Model, States
from apic_baselines._oracle.base import Oracle, states_of
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, dynamics, kernel

_SUCCESSORS = 8  # The states after an action whose F is estimated, in antithetic pairs.
_CHEAP_SUCCESSORS = 2048  # Those that average a terminal cost, or look for the stopping region.


class EstimatingOracle(Oracle):
    """An oracle that works on the states asked for. A subclass estimates the cost-to-go F.

    F is the path integral on a matched task, and otherwise the lower end of a bracket.
    """

    is_exact = False

    def __init__(self, task: Task, seed: int, effort: float, progress: bool | None) -> None:
        self.task, self._model, self._effort, self._progress = task, Model(task), effort, progress
        self._rng = np.random.default_rng(seed)

    @abc.abstractmethod
    def _estimate(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        """Return F at states at which the episode is running, and its errors, each (P,)."""

    @abc.abstractmethod
    def _running_actions(self, states: States) -> np.ndarray:
        """Return nearly optimal actions at such states, (m, P)."""

    def _actions_for(self, states: States, controls: np.ndarray) -> np.ndarray:
        t, x = self.task.dt * states.k, self._model.batch(states.x)
        return TaskInfo(self.task).nearest_actions(t, x, controls)

    def _actions(self, rows: np.ndarray) -> np.ndarray:
        states, has_ended = states_of(self._model, rows)
        actions = np.zeros((len(rows), self.task.action_size), np.float32)
        if not has_ended.all():
            actions[~has_ended] = self._running_actions(states.select(~has_ended)).T
        return actions

    def _costs(self, rows: np.ndarray, actions: np.ndarray | None) -> tuple[Any, Any]:
        states, has_ended = states_of(self._model, rows)
        answers, running = np.zeros((2, len(rows))), states.select(~has_ended)
        if not has_ended.all():
            answers[:, ~has_ended] = (
                self._estimate(running)
                if actions is None
                else self._after(running, actions[~has_ended])
            )
        return answers[0], answers[1]

    def _after(self, states: States, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost of each action's step plus the mean F after it, and the error of that."""
        model, n = self._model, self.task.n_steps
        values, errors = np.zeros((2, len(actions)))
        successors, pending = [], []
        count = _SUCCESSORS if TaskInfo(self.task).has_noise else 1
        for i, (k, x, action) in enumerate(zip(*states, actions, strict=True)):
            noise = self._rng.standard_normal(
                (*self.task.shape, _CHEAP_SUCCESSORS // 2), np.float32
            )
            ends, cost = jax.device_get(
                _successors(model.device_task, np.int32(k), model.batch(x[None]), action, noise)
            )
            values[i], has_ended = cost, model.stops(ends) | (k + 1 == n)
            if has_ended.all():
                pairs = model.fields(ends).terminal.reshape(-1, 2).mean(1)
                values[i] += pairs.mean()
                errors[i] = 3 * pairs.std() / np.sqrt(len(pairs))
            else:  # A few successors cannot weigh a jump at the border of the stopping region.
                errors[i] = np.inf if has_ended.any() else 0
                pending.append(i)
                successors.append(ends[:count])
        if pending:
            later = States(states.k[pending].repeat(count) + 1, np.concatenate(successors))
            found, own_errors = self._estimate(later)
            pairs = found.repeat(_SUCCESSORS // count)
            pairs = pairs.reshape(len(pending), -1, 2).mean(2)
            values[pending] += pairs.mean(1)
            # With so few pairs, Student's t needs six standard errors for the confidence of three.
            spread = 6 * pairs.std(1, ddof=1) / np.sqrt(pairs.shape[1])
            errors[pending] += own_errors.reshape(len(pending), -1).mean(1) + spread
        return values, errors


@kernel()
def _successors(task: Task, k: Array, x: Batch, action: Array, noise: Batch) -> tuple[Array, Array]:
    """Return the flat positions after one step, in antithetic pairs, and the cost of the step."""
    t, control = dynamics.time_of(task, k), TaskInfo(task).control_for(action[:, None])
    kicks = dynamics.kick_widths(task) * jnp.stack([noise, -noise], -1).reshape(*task.shape, -1)
    ends = dynamics.step_end(task, t, x, dynamics.drift(task, t, x), control, kicks)
    return ends.reshape(-1, ends.shape[-1]).T, dynamics.step_costs(task, t, x, control).cost[0]
