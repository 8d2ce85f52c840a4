"""The interface of an oracle, which takes observations as the env gives them."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np

from apic_baselines._optimum.model import Model, States
from apic_gym import Task
from apic_gym._interface import TaskInfo, checks, observations

_RELIABLE_SHARE = 0.02  # An answer is reliable if its error is at most this share of it.


class CostToGo(NamedTuple):
    """The least expected cost from each of some states to the end of the episode.

    Attributes:
        value: the cost, which is minus the optimal value V* or Q*. It is 0 once an episode has
            ended, since the last reward includes the terminal cost.
        error: how far it may be off. It is infinite where the oracle has no estimate.
        reliable: whether the error is within 2% of the value.
    """

    value: Any
    error: Any
    reliable: Any


class Oracle(abc.ABC):
    """The optimal actions and the cost-to-go of a task, at any states. `oracle` builds one.

    The methods take one observation, or a batch with any leading axes, and answer in that shape.

    Attributes:
        task: the task.
        is_exact: whether the answers are those of the best policy in the env. Otherwise the
            cost-to-go is the lower bound, and the actions are nearly optimal.
    """

    task: Task
    is_exact: bool

    def action(self, observations: Any) -> Any:
        """Return the optimal actions, in the env's action space."""
        rows, leading = self._rows("observations", observations, self._observation_size)
        actions = self._actions(rows) if len(rows) else rows[:, :0]
        return TaskInfo(self.task).action_set.from_rows(
            actions.reshape(*leading, self.task.action_size)
        )

    def cost_to_go(self, observations: Any, actions: Any = None) -> CostToGo:
        """Return the least expected cost from each observation, which is −V*.

        With `actions`, return the cost of taking each for one step and then acting optimally,
        which is −Q*. Continuous actions are clipped to [−1, 1], as the env clips them.
        """
        rows, leading = self._rows("observations", observations, self._observation_size)
        if actions is not None:
            actions = self._action_rows(actions, leading)
        value, error = self._costs(rows, actions) if len(rows) else (rows[:, 0],) * 2
        reliable = self._is_reliable(value, error)
        return CostToGo(*(each.reshape(leading) for each in (value, error, reliable)))

    @abc.abstractmethod
    def _actions(self, rows: Any) -> Any:
        """Return the actions (P, m) for the observations `rows`, (P, size)."""

    @abc.abstractmethod
    def _costs(self, rows: Any, actions: Any) -> tuple[Any, Any]:
        """Return the cost-to-go and its error, each (P,), after `actions` (P, m) unless None."""

    def _is_reliable(self, value: Any, error: Any) -> Any:
        xp = value.__array_namespace__()
        # A relative error means nothing near zero, so a negligible one always counts as reliable.
        allowed = xp.maximum(_RELIABLE_SHARE * xp.abs(value), self._negligible_error)
        return xp.isfinite(value) & (error <= allowed)

    @property
    def _negligible_error(self) -> float:
        return 1e-4 * TaskInfo(self.task).cost_scale

    @property
    def _observation_size(self) -> int:
        return observations.size(observations.visible_shape(self.task))

    def _action_rows(self, actions: Any, leading: tuple[int, ...]) -> Any:
        """Check that there is one of the env's actions for each observation, and return rows."""
        action_set = TaskInfo(self.task).action_set
        wanted, given = (*leading, *action_set.shape), np.shape(actions)
        if given not in (wanted, (*leading, action_set.size)):
            raise ValueError(
                f"actions must have shape {wanted}, one for each observation, "
                f"but have shape {given}"
            )
        if not isinstance(actions, jax.core.Tracer):
            actions = action_set.checked_rows(actions, leading)
        return self._rows("actions", actions.reshape(-1, action_set.size), action_set.size)[0]

    def _rows(self, name: str, given: Any, size: int) -> tuple[Any, tuple[int, ...]]:
        """Check an argument, and return it as rows (P, size) together with its leading shape."""
        is_traced = isinstance(given, jax.core.Tracer)
        if is_traced and not self._is_traceable:
            raise TypeError("only an exact oracle of one landscape can be called inside jit")
        leading = np.shape(given)[:-1]
        if np.shape(given)[-1:] != (size,):
            raise ValueError(
                f"{name} must have shape (…, {size}), but have shape {np.shape(given)}"
            )
        if not is_traced:
            given = checks.finite_array(name, given, (*leading, size))
            if name == "observations":
                _check_clock(observations.progress(given))
        return given.astype(np.float32).reshape(-1, size), leading

    @property
    def _is_traceable(self) -> bool:
        return False


def states_of(model: Model, rows: np.ndarray) -> tuple[States, np.ndarray]:
    """Return the states of observations (P, size), and whether the episode has ended at each."""
    task = model.task
    k = observations.steps_taken(rows, task.n_steps)
    x = observations.positions(rows, task.shape)
    x = TaskInfo(task).space.wrapped(x, -1).reshape(len(x), -1).astype(float)
    has_ended = (k >= task.n_steps) | ((k > 0) & model.stops(x))
    return States(np.minimum(k, task.n_steps - 1), x), has_ended


def _check_clock(progress: np.ndarray) -> None:
    if progress.size and not 0 <= progress.min() <= progress.max() <= 1:
        raise ValueError(
            "an observation's last entry is the elapsed fraction of the horizon, so it must lie in "
            "[0, 1]: give observations as the env returns them, without normalisation"
        )
