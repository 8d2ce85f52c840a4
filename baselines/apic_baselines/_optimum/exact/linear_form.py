"""A task as linear dynamics with quadratic costs, in the env's own actions, if it has that form."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.linear_quadratic import Quadratic, TaylorExpansion
from apic_baselines._optimum.methods import closed_form
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.policies import matched_counterpart
from apic_baselines._optimum.probes import error_along_paths, fields_match
from apic_baselines._optimum.problem import NO_STOP, Problem, check_needs
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, flatten, kernel

_TOLERANCE = 1e-4  # The relative rounding error of a user's numbers in single precision.


class Stage(NamedTuple):
    """A step, or the actuator's share of it, as a function of v = (z, a).

    z is the offset of the flat positions from an origin, and a is the action. Without noise the
    step leads to the offset shift + matrix·v, and with noise its mean cost is `cost.at(v)`.
    """

    shift: np.ndarray
    matrix: np.ndarray
    cost: Quadratic

    def followed_by(self, later: Quadratic) -> Quadratic:
        """Return the step's cost plus `later`, which is a function of where it leads."""
        return Quadratic(
            self.cost.level + later.at(self.shift),
            self.cost.slope + (later.slope + later.curvature @ self.shift) @ self.matrix,
            self.cost.curvature + self.matrix.T @ later.curvature @ self.matrix,
        )


class LinearForm:
    """The expansion of a whole task. Creating it raises `Unsuited` unless it is exact at probes.

    Attributes:
        origin: the flat positions about which the task is expanded.
        terminal: the cost of ending, as a function of the offset.
    """

    def __init__(self, problem: Problem) -> None:
        check_needs(problem, [NO_STOP])
        self._model, task, info = problem.model, problem.model.task, TaskInfo(problem.model.task)
        if info.action_set.n_choices:
            raise Unsuited("its actions are discrete")
        self._rng, probing = problem.rng, problem
        if not info.is_matched:  # The drift and the costs are examined under a free force.
            probing = dataclasses.replace(problem, model=Model(matched_counterpart(task)))
        self._probing_model = probing.model
        self._taylor: TaylorExpansion = closed_form.exact_expansion(
            probing, closed_form.ClosedFormSettings()
        )
        self.origin, self.terminal = self._taylor.origin, self._taylor.terminal
        self._variances = (2 * task.dt * info.diffusions * task.mobility).ravel()
        # Work is a small difference between energies, so the actuator needs double precision.
        with jax.enable_x64():
            self._precise_task = flatten(task, keeps_precision=True)
            times = self._model.times(task.n_steps)[: 1 if info.is_scaled_force else None]
            self._actuator = [self._expand_actuator(t) for t in times]
        x = probing.probes.all[:, None]
        self._check_actuator(x, self._rng.uniform(-1, 1, (len(x), 1, task.action_size)))

    def stage(self, k: int) -> Stage:
        """Return step k."""
        taylor, own = self._taylor, self._actuator[k % len(self._actuator)]
        row, dt, m = k % len(taylor.drift), taylor.task.dt, self._model.task.action_size
        running = taylor.running_at(row)
        cost = Quadratic(
            own.cost.level + dt * running.level,
            own.cost.slope + dt * np.pad(running.slope, (0, m)),
            own.cost.curvature + dt * np.pad(running.curvature, (0, m)),
        )
        matrix = own.matrix + np.pad(taylor.step.state_jacobian[row], [(0, 0), (0, m)])
        return Stage(own.shift + dt * taylor.drift[row], matrix, cost)

    def before_noise(self, cost: Quadratic) -> Quadratic:
        """Return the mean of a cost over one step's noise, which adds tr(curvature·Σ)/2."""
        return cost._replace(level=cost.level + self._variances @ np.diag(cost.curvature) / 2)

    def error_along(self, x: np.ndarray, actions: np.ndarray) -> float:
        """Return how far the form's cost is off along paths, or raise `Unsuited` if it fails there.

        The paths have the flat positions x, (P, n + 1, N·d), and the `actions`, (P, n, m).
        """
        self._check_actuator(x, actions)
        model = self._probing_model
        moves = actions @ self._actuator[0].matrix[:, model.size :].T
        controls = moves / (model.task.dt * model.nonzero_kick_scales)
        return error_along_paths(model, self._taylor.fields, x, controls, self._rng)

    def _expand_actuator(self, t: float) -> Stage:
        derivatives = jax.device_get(_expand(self._precise_task, t, self.origin))
        return Stage(derivatives[0], derivatives[1], Quadratic(*derivatives[2:]))

    def _check_actuator(self, x: np.ndarray, actions: np.ndarray) -> None:
        """Raise `Unsuited` unless the expansion holds for positions and actions, (P, n or 1, …)."""
        task = self._model.task
        if TaskInfo(task).is_scaled_force:
            return
        for k, (t, own) in enumerate(
            zip(self._model.times(task.n_steps), self._actuator, strict=True)
        ):
            rows = [each[:, k % each.shape[1]].astype(float) for each in (x, actions)]
            with jax.enable_x64():
                batch = rows[0].T.reshape(*task.shape, -1)
                moves, costs = jax.device_get(step_effects(self._precise_task, t, batch, rows[1].T))
            v = np.hstack([rows[0] - self.origin, rows[1]])
            expected = own.shift + v @ own.matrix.T, own.cost.at(v)
            if not fields_match((moves.T, costs), expected, _TOLERANCE, (0, 0)):
                raise Unsuited("its actuator is not linear, with a quadratic cost")


def _effect(task: Task, t: Array, x: Batch, actions: Array) -> tuple[Array, Values]:
    """Return the flat displacement (N·d, B) that the actions add to a step, and their mean cost."""
    control = TaskInfo(task).control_for(actions)
    move = dynamics.control_move(task, t, x, control)
    return move.reshape(-1, x.shape[-1]), dynamics.step_costs(task, t, x, control).control_cost


step_effects = kernel()(_effect)


@kernel()
def _expand(task: Task, t: Array, origin: Array) -> tuple[Array, ...]:
    def effect(v: Array) -> tuple[Array, Values]:
        x, action = jnp.split(v[:, None], [len(origin)])
        return _effect(task, t, x.reshape(*task.shape, 1), action)

    def move(v: Array) -> Array:
        return effect(v)[0][:, 0]

    def cost(v: Array) -> Array:
        return effect(v)[1][0]

    v = jnp.pad(origin, (0, task.action_size))
    return move(v), jax.jacfwd(move)(v), cost(v), jax.grad(cost)(v), jax.hessian(cost)(v)
