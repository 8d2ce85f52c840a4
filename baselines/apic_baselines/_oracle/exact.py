"""The oracle of a task whose exact value function is known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.exact.base import ValueFunction, typical_paths
from apic_baselines._optimum.model import Model, States
from apic_baselines._optimum.policies import idle_policy
from apic_baselines._optimum.problem import Problem
from apic_baselines._oracle.base import Oracle, states_of
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    Progress,
    TaskInfo,
    Values,
    dynamics,
    flatten,
    kernel,
    observations,
)

_CHUNK = 512  # The states in one compiled call. One size serves all batches, to compile only once.
_MOST_FUNCTIONS = 3  # Each may hold 256 MB of tables.
_NEGLIGIBLE_SHARE = 1e-3  # Of the optimum. Late in an episode, the cost-to-go itself is tiny.


class ExactOracle(Oracle):
    """An oracle that reads a value function, and computes another for states that it misses.

    Inside `jit` nothing more can be computed, so such states get an infinite error.

    Attributes:
        can_extend: whether to compute more. It becomes false once that has been in vain.
    """

    is_exact = True

    def __init__(
        self, task: Task, function: ValueFunction, optimum: float, progress: bool | None
    ) -> None:
        self.task, self._model, self._progress = task, Model(task), progress
        self._optimum, self._functions = optimum, [(function, flatten(function))]
        self.can_extend = True

    def widen(self) -> None:
        """Extend the value function from the optimal paths to the region that agents may reach."""
        with Progress("widening the oracle", self._progress, often_brief=True) as bar:
            problem = self._problem(bar)
            paths = typical_paths(problem, idle_policy(self._model)).paths[:, :-1]
            k = np.broadcast_to(np.arange(self.task.n_steps), paths.shape[:2])
            is_finite = np.isfinite(paths).all(2)
            function = self._functions[0][0].widened(
                problem, States(k[is_finite], paths[is_finite])
            )
        self._functions = [(function, flatten(function))]

    def _actions(self, rows: Any) -> Any:
        return self._answers(rows, None)[0]

    def _costs(self, rows: Any, actions: Any) -> tuple[Any, Any]:
        return self._answers(rows, actions)[1:]

    @property
    def _negligible_error(self) -> float:
        return max(super()._negligible_error, _NEGLIGIBLE_SHARE * abs(self._optimum))

    @property
    def _is_traceable(self) -> bool:
        return True

    def _answers(self, rows: Any, actions: Any) -> tuple[Any, Any, Any]:
        """Return the actions, optimal unless given, with the costs after them and their errors."""
        if any(isinstance(each, jax.core.Tracer) for each in (rows, actions)):
            task, function = self._model.device_task.tree, self._functions[0][1].tree
            if actions is None:
                actions = _optimal_actions(task, function, jnp.asarray(rows))
            return actions, *_costs_after(task, function, jnp.asarray(rows), jnp.asarray(actions))
        answers = self._read(0, rows, actions)

        def fill_in(index: int) -> bool:
            """Answer the missed states from one function, and return whether it covered any."""
            missed = np.flatnonzero(np.isinf(answers[2]))
            if not len(missed):
                return False
            found = self._read(index, rows[missed], None if actions is None else actions[missed])
            is_covered = np.isfinite(found[2])
            for old, new in zip(answers, found, strict=True):
                old[missed[is_covered]] = new[is_covered]
            return bool(is_covered.any())

        for index in range(1, len(self._functions)):
            fill_in(index)
        if self.can_extend and (is_missed := np.isinf(answers[2])).any():
            missed_actions = None if actions is None else actions[is_missed]
            self.can_extend = self._cover(rows[is_missed], missed_actions) and fill_in(-1)
        return answers

    def _read(self, index: int, rows: np.ndarray, actions: Any) -> tuple[Any, Any, Any]:
        task, function = self._model.device_task, self._functions[index][1]
        order = np.argsort(observations.progress(rows))  # A chunk then reads only a few tables.

        def answer(first: int) -> Any:
            chunk = order.take(np.arange(first, first + _CHUNK), mode="clip")
            taken = (
                _actions_kernel(task, function, rows[chunk]) if actions is None else actions[chunk]
            )
            return jax.device_get((taken, *_costs_kernel(task, function, rows[chunk], taken)))

        firsts = range(0, len(rows), _CHUNK)
        # The first call compiles, and other threads would only compile the same code beside it.
        chunks = [answer(0), *(parallel_map(answer, firsts[1:]) if firsts[1:] else ())]
        taken, values, errors = (
            np.concatenate(c)[order.argsort()] for c in zip(*chunks, strict=True)
        )
        return taken, values.astype(float), errors.astype(float)

    def _cover(self, rows: np.ndarray, actions: np.ndarray | None) -> bool:
        """Add a value function for these observations, and return whether there is a new one.

        It also covers the positions to which the `actions` lead, or else no control.
        """
        model, first = self._model, self._functions[0][0]
        k, x = states_of(model, rows)[0]
        actions = np.zeros((len(x), self.task.action_size)) if actions is None else actions
        t, control = self.task.dt * k, TaskInfo(self.task).control_for(actions.T)
        batch = jnp.asarray(model.batch(x))
        move = np.asarray(dynamics.control_move(self.task, t, batch, control)).reshape(
            model.size, -1
        )
        ends = x + self.task.dt * model.fields(x, t).drift + move.T
        ends = np.where(np.isfinite(ends), ends, x)
        with Progress("extending the oracle", self._progress, often_brief=True) as bar:
            states = States(np.tile(k, 2), np.concatenate([x, ends]))
            function = first.covering(self._problem(bar), states)
        if function is not first:
            del self._functions[1 : len(self._functions) + 2 - _MOST_FUNCTIONS]
            self._functions.append((function, flatten(function)))
        return function is not first

    def _problem(self, bar: Progress) -> Problem:
        return Problem(self._model, np.random.default_rng(0), bar.note)


def _states(task: Task, rows: Array) -> tuple[Array, Batch, Array]:
    """Return the steps and the positions of observations, and whether each episode has ended."""
    k = observations.steps_taken(rows, task.n_steps)
    x = TaskInfo(task).space.wrapped(jnp.moveaxis(observations.positions(rows, task.shape), 0, -1))
    has_ended = (k >= task.n_steps) | ~dynamics.is_running(task, k, x)
    return jnp.clip(k, 0, task.n_steps - 1), x, has_ended


def _optimal_actions(task: Task, function: ValueFunction, rows: Array) -> Array:
    k, x, has_ended = _states(task, rows)
    return jnp.where(has_ended, 0, function.actions(task, k, x)).T.astype(jnp.float32)


def _costs_after(
    task: Task, function: ValueFunction, rows: Array, actions: Array
) -> tuple[Values, Values]:
    k, x, has_ended = _states(task, rows)
    value, error = function.cost_after(task, k, x, actions.T)
    return jnp.where(has_ended, 0, value), jnp.where(has_ended, 0, error)


_actions_kernel = kernel(style="tight")(_optimal_actions)
_costs_kernel = kernel(style="tight")(_costs_after)
