"""One step of Bellman's equation, for any actuator and any noise.

With J[k] the optimal cost-to-go before step k,

    J[k](x) = min over actions a of  cost(x, a) + E[J[k+1](the end of the step from x under a)]

The table of step k holds J[k+1], blurred by as much of the noise as is the same everywhere. Usually
that is all of it, and the expectation is one interpolation where the step would end without noise.
The step and its cost come from the task's actuator, so nothing here knows what an action means.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.exact.grid import Grid
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, vectors

Objective = Callable[[Array], Values]
"""The cost of actions (m, B) at B fixed states, including the cost-to-go after them."""

# In units of the distance between a parabola's three points. It is not trusted any farther.
_LONGEST_STEP = 4.0


class Discretisation(eqx.Module):
    """The grid of the tables, the noise that they include, and the actions to search.

    Attributes:
        blur: the standard deviation of the noise that the tables include, on each axis.
        candidates: actions to try at every state, (K, m). Only the first `n_candidates` count.
        action_steps: for each entry of an action, the change that moves the positions by half of
            the finest detail in the tables.
        has_further_noise: whether the tables lack some of the noise, because its size varies with
            the position, or because it is confined to a curved surface.
    """

    grid: Grid
    blur: Any
    candidates: Any
    n_candidates: Any
    action_steps: Any
    has_further_noise: bool = eqx.field(static=True)


class Lookahead:
    """The cost of any action at B states, which are at the steps k and the positions x.

    Each state reads the table that begins at its index `first` in the flat array `tables`. The
    costs lack whatever constant was subtracted from that table.
    """

    def __init__(
        self, task: Task, scheme: Discretisation, tables: Array, first: Any, k: Any, x: Batch
    ) -> None:
        self._task, self._scheme, self._tables, self._first = task, scheme, tables, first
        self._t, self._x = dynamics.time_of(task, k), x
        self._drift = vectors.prevent_fusion(dynamics.drift(task, self._t, x))

    def landing(self, actions: Array, kick: Any = 0.0) -> Array:
        """Return the flat positions (N·d, B) after the step, if the noise gives this `kick`."""
        control = TaskInfo(self._task).control_for(actions)
        kick = jnp.broadcast_to(kick, self._x.shape)
        end = dynamics.step_end(self._task, self._t, self._x, self._drift, control, kick)
        return end.reshape(-1, end.shape[-1])

    def later_cost(self, actions: Array, kick: Any = 0.0) -> Values:
        """Return the table's value at the end of the step."""
        return self._scheme.grid.interpolate(self._tables, self._first, self.landing(actions, kick))

    def step_costs(self, actions: Array) -> dynamics.Costs:
        """Return the costs of the step itself."""
        control = TaskInfo(self._task).control_for(actions)
        return dynamics.step_costs(self._task, self._t, self._x, control)

    def cost(self, actions: Array) -> Values:
        """Return the actions' own cost, plus the expected cost-to-go. It lacks the running cost."""
        if self._scheme.has_further_noise:
            weights, kicks = self._further_noise()
            later = weights @ jax.lax.map(lambda kick: self.later_cost(actions, kick), kicks)
        else:
            later = self.later_cost(actions)
        return self.step_costs(actions).control_cost + later

    def best(self, guess: Array, passes: Any) -> tuple[Array, Values]:
        """Return the actions (m, B) that cost the least, and their `cost`.

        A finite set of actions is searched in full. Otherwise the better of `guess` and the best
        candidate is refined by so many `passes` of coordinate descent, which may differ between the
        states. The candidates find a distant minimum, such as a dash for a target at the end.
        """
        choices = TaskInfo(self._task).action_set.choices
        if choices is not None:
            return _best_of(self.cost, jnp.asarray(choices).T, choices.shape[1], guess)

        def rough_cost(actions: Array) -> Values:
            later = self._scheme.grid.nearest(self._tables, self._first, self.landing(actions))
            return self.step_costs(actions).control_cost + later

        scheme = self._scheme
        # A force's cost is quadratic, so descent finds any minimum nearby. Another actuator's may
        # have several minima within one cell, or fall all the way to the limit of the actions.
        is_force, steps = TaskInfo(self._task).is_scaled_force, jnp.asarray(scheme.action_steps)
        screen = rough_cost if is_force or len(guess) > 1 else self.cost
        options = [guess, _best_of(screen, scheme.candidates, scheme.n_candidates, guess)[0]]
        if not is_force and len(guess) > 1:
            options.append(_steepest(self.cost, guess, steps))
        start = _best_of(self.cost, jnp.stack(options), len(options), guess)
        return _descend(self.cost, *start, steps, passes)

    def _further_noise(self) -> tuple[Array, Array]:
        """Return weights and kicks that average over the noise which the tables do not include.

        This is the three-point Gauss-Hermite rule along each axis, with a shared central point.
        """
        task, x = self._task, self._x
        size = x.shape[0] * x.shape[1]
        blur = self._scheme.blur.reshape(*x.shape[:2], 1)
        widths = dynamics.noise_widths(task, x)
        remaining = jnp.sqrt(jnp.maximum((widths - blur) * (widths + blur), 0))
        nodes = 3**0.5 * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        kicks = jnp.asarray(nodes, x.dtype).reshape(
            -1, *x.shape[:2], 1
        ) * dynamics.displacement_to_kick(task, x, remaining)
        return jnp.array([1 - size / 3] + [1 / 6] * 2 * size, x.dtype), kicks


def _best_of(cost: Objective, options: Array, count: Any, like: Array) -> tuple[Array, Values]:
    """Return the best of the first `count` options at each state, and its cost.

    An option is one action for all states, (m,), or one for each state, (m, B).
    """
    options = jnp.asarray(options, like.dtype)

    def keep_better(i: Array, best: tuple[Array, Values]) -> tuple[Array, Values]:
        actions = jnp.broadcast_to(options[i].reshape(len(like), -1), like.shape)
        value = cost(actions)
        is_better = value < best[1]
        return jnp.where(is_better, actions, best[0]), jnp.where(is_better, value, best[1])

    return jax.lax.fori_loop(0, count, keep_better, (like, jnp.full_like(like[0], jnp.inf)))


def _steepest(cost: Objective, like: Array, steps: Array) -> Array:
    """Return the largest actions in the direction in which the cost falls fastest from zero."""
    shifts = jnp.concatenate([jnp.diag(steps), jnp.zeros((1, len(like)))]).astype(like.dtype)
    values = jax.lax.map(lambda shift: cost(jnp.broadcast_to(shift[:, None], like.shape)), shifts)
    slopes = (values[:-1] - values[-1]) / steps[:, None]
    return jnp.nan_to_num(-slopes / jnp.abs(slopes).max(0))


def _descend(
    cost: Objective, actions: Array, value: Values, steps: Array, passes: Any
) -> tuple[Array, Values]:
    """Improve each entry of the actions in turn, by the vertex of a parabola through three points.

    The cost is close to quadratic, so one pass suffices from the action of a neighbouring step.
    """
    m = len(actions)

    def improve(i: Array, best: tuple[Array, Values]) -> tuple[Array, Values]:
        actions, value = best
        entry, step = actions[i % m], steps[i % m]

        def moved(shift: Array) -> Array:
            is_varied = (jnp.arange(m) == i % m)[:, None]
            return jnp.where(is_varied, jnp.clip(entry + step * shift, -1, 1), actions)

        # Near a limit of the action, both further points lie on the inner side.
        low = jnp.where(entry - step < -1, 2, -1).astype(value.dtype)
        high = jnp.where(entry + step > 1, -2, 1).astype(value.dtype)
        at_low, at_high = jax.lax.map(lambda shift: cost(moved(shift)), jnp.stack([low, high]))
        low_slope, high_slope = (at_low - value) / low, (at_high - value) / high
        curvature = (high_slope - low_slope) / (high - low)
        slope = low_slope - curvature * low
        vertex = jnp.where(curvature > 0, -slope / (2 * curvature), -jnp.sign(slope) * jnp.inf)
        shift = jnp.clip(jnp.nan_to_num(vertex), -_LONGEST_STEP, _LONGEST_STEP)
        chosen = jnp.zeros_like(shift)
        for option, option_value in (low, at_low), (high, at_high), (shift, cost(moved(shift))):
            chosen = jnp.where(option_value < value, option, chosen)
            value = jnp.fmin(option_value, value)
        is_due = i < passes * m
        return jnp.where(is_due, moved(chosen), actions), jnp.where(is_due, value, best[1])

    return jax.lax.fori_loop(0, jnp.max(passes) * m, improve, (actions, value))
