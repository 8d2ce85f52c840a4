"""`PotentialControl`, the actuator that sets the parameters of an energy and pays in work."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core import checks
from apic_gym._core.actions import ActionSet
from apic_gym._core.actuators import Actuator, BuiltInActuator
from apic_gym._core.fields import values
from apic_gym._core.mobility import scale_by_mobility
from apic_gym._core.part import Part, PartContext
from apic_gym._core.task import Task, space_of, start_of
from apic_gym._core.types import Batch, Positions, Values
from apic_gym._io.messages import error_context
from apic_gym._parts.energies import Energy, as_energy
from apic_gym._xla.precision import fresh_copy

_SETTINGS = ("low", "high", "initial", "final")


class PotentialControl(BuiltInActuator):
    """Control through the parameters λ of an energy U(x, λ), such as the centre of a trap.

    An action has one entry for each parameter, and [−1, 1] stands for [`low`, `high`]. The action
    of step k sets λ[k], which adds the velocity −μ·∇U(x, λ[k])/η in that step. With λ[−1] =
    `initial` and λ[n] = `final`, an episode costs the thermodynamic work

        W = Σ_{k=0..n} U(x[k], λ[k]) − U(x[k], λ[k−1])

    The rewards divide that sum differently, so that they need no earlier λ. Each step is charged
    U(x[k], λ[k]) − U(x[k+1], λ[k]), the first also −U(x[0], initial), and the last U(x[n], final).
    The task's `max_control` and `control_weight` have no effect, and it needs no terminal cost.

    Args:
        energy: a JAX function from positions (N, d) and the vector λ to a scalar, or `Controlled`
            parts. It adds to the task's potential.
        low, high: the limits of λ. Like the next two, each is a vector, or one number for all.
        initial, final: λ before the first step, and after the last.
    """

    name = "potential-control"
    _is_potential = True

    energy: Energy
    low: np.ndarray
    high: np.ndarray
    initial: np.ndarray
    final: np.ndarray
    _dimension: int = eqx.field(static=True, repr=False)

    def __init__(
        self,
        energy: Energy | Callable[[Positions, Array], Any],
        low: Any,
        high: Any,
        initial: Any,
        final: Any,
    ) -> None:
        self.energy, self._dimension = as_energy(energy), 0
        given = zip(_SETTINGS, (low, high, initial, final), strict=True)
        vectors = [checks.array(name, value, (0, 1)).reshape(-1) for name, value in given]
        if len({*map(len, vectors)} - {1}) > 1:
            lengths = ", ".join(str(len(each)) for each in vectors)
            raise ValueError(
                f"low, high, initial and final have {lengths} entries: give each an entry for "
                "every parameter, or one number for all"
            )
        size = max(map(len, vectors))
        self.low, self.high, self.initial, self.final = (v + np.zeros(size) for v in vectors)
        if all(isinstance(each, np.ndarray) for each in vectors):  # JAX may be tracing them.
            self._check_limits()

    def action_space(self, task: Task) -> gym.Space:
        return ActionSet(len(self.low)).space()

    def _check_limits(self) -> None:
        if not (self.low < self.high).all():
            i = np.argmin(self.low < self.high)
            raise ValueError(f"low must be below high, but is {self.low[i]:g} to {self.high[i]:g}")
        for name, value in ("initial", self.initial), ("final", self.final):
            for low, each, high in zip(self.low, value, self.high, strict=True):
                if not low <= each <= high:
                    raise ValueError(
                        f"{name} is {each:g}, which the limits {low:g} to {high:g} exclude: "
                        "widen low and high"
                    )

    def _bind(self, task: Task) -> Actuator:
        start, given = start_of(task), len(self.low)
        with error_context("energy"):
            setting = PartContext("potential or cost", start, start.centre, space_of(task))
            energy = self.energy._bind(setting, given)
        names = energy._names(task.shape[1], given)
        if given not in (1, len(names)):
            raise ValueError(
                f"the limits have {given} entries, but the energy's parameters are "
                f"{', '.join(names)}: give one entry for each"
            )
        bound = object.__new__(type(self))
        settings = {name: getattr(self, name) + np.zeros(len(names)) for name in _SETTINGS}
        vars(bound).update(vars(self), **settings, energy=energy, _dimension=task.shape[1])
        return bound

    def _for_first_particles(self, count: int) -> Actuator:
        raise ValueError("PotentialControl cannot act among pinned wells: use fixed_landscape")

    @property
    def _parameter_names(self) -> list[str]:
        """A name for each entry of λ."""
        return self.energy._names(self._dimension, len(self.low))

    @property
    def _initial_energy(self) -> Part:
        """U(·, initial)."""
        return self._energy_at(self.initial)

    @property
    def _final_energy(self) -> Part:
        """U(·, final)."""
        return self._energy_at(self.final)

    def _energy_at(self, parameters: Any) -> Part:
        """Return U(·, λ) for one vector λ."""
        return self.energy._at(fresh_copy(parameters), self._dimension)

    def _parameters(self, actions: Any) -> Any:
        """Return the λ that clipped actions (…, m) stand for, in NumPy or in JAX."""
        low, high = fresh_copy(self.low), fresh_copy(self.high)
        return (low + high) / 2 + (high - low) / 2 * actions

    def _actions_for(self, parameters: np.ndarray) -> np.ndarray:
        """Return the actions (…, m) that stand for NumPy values of λ."""
        return (2 * parameters - self.low - self.high) / (self.high - self.low)

    def _ramp(self, n_steps: int) -> np.ndarray:
        """Return the actions (n, m) that take λ from `initial` to `final` at a constant rate."""
        fractions = (np.arange(n_steps)[:, None] + 0.5) / n_steps
        return self._actions_for(self.initial + fractions * (self.final - self.initial))

    def _energies(self, x: Batch, actions: Array) -> Values:
        """Return U for each configuration in x, under its own action in `actions`, (m, B)."""
        return self._map_over_batch(self.energy, x, actions)

    def _particle_controls(self, task: Task, t: ArrayLike, x: Batch, control: Any) -> Batch:
        slopes = self._map_over_batch(jax.grad(self.energy), x, control)
        return scale_by_mobility(task, x, -slopes / task.friction, 1)

    def _step_work(
        self, task: Task, t: ArrayLike, x: Batch, control: Array, weights: np.ndarray, ends: Array
    ) -> Values:
        """Return the work charged to a step from x, averaged over its possible `ends`."""
        after = jax.vmap(lambda end: self._energies(end, control))(ends)
        released = self._energies(x, control) - after
        mean = jnp.sum(jnp.asarray(weights, x.dtype)[:, None] * released, 0)
        return mean - jnp.where(t == 0, values(self._initial_energy, x), 0)

    def _map_over_batch(self, function: Callable[..., Array], x: Batch, actions: Any) -> Array:
        count = max(x.shape[-1], actions.shape[-1])
        x = jnp.broadcast_to(x, (*x.shape[:-1], count))
        parameters = jnp.broadcast_to(self._parameters(actions.T), (count, len(actions)))
        return jax.vmap(function, (-1, 0), -1)(x, parameters.astype(x.dtype)).astype(x.dtype)
