"""Energies U(x, λ), whose vector of parameters λ a `PotentialControl` sets."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._core.formulas import traced_result
from apic_gym._core.part import Modifier, Part, PartContext, as_part
from apic_gym._core.terms import Term
from apic_gym._core.types import Field, Positions, Scalar
from apic_gym._io.messages import short_repr
from apic_gym._xla.kernels import ByIdentity
from apic_gym._xla.precision import call_on_copies


class Energy(eqx.Module):
    """A function from positions (N, d) and parameters (m,) to a scalar."""

    @abc.abstractmethod
    def __call__(self, x: Positions, parameters: Array) -> Scalar: ...

    @abc.abstractmethod
    def _names(self, dimension: int, given: int) -> list[str]:
        """Return a name for each parameter, for particles in `dimension` dimensions.

        `given` is the length of the user's limits, for an energy that does not know its own.
        """

    @abc.abstractmethod
    def _bind(self, setting: PartContext, size: int) -> "Energy":
        """Check the energy, with `size` parameters, as `Part._bind` checks a part."""

    @abc.abstractmethod
    def _at(self, parameters: Any, dimension: int) -> Part:
        """Return the energy at fixed parameters, as a part."""


class Controlled(Energy):
    """A built-in part, some of whose arguments are the parameters λ of a `PotentialControl`.

    `Controlled(HarmonicTrap(stiffness=2.0), "centre")` is a trap that moves. Controlled parts can
    be added to each other, and λ then lists their parameters in order.

    Args:
        part: the part, which `Only` may restrict to some particles or axes.
        *control: the names of the arguments that λ replaces. They are "centre" and "stiffness" for
            `HarmonicTrap`, those and "width" for `GaussianTrap`, "height" and "half_width" for
            `DoubleWell`, and "force" for `Tilt`. A centre or a force has an entry for each axis.
            The name "factor" multiplies any part by λ, and so scales the barriers of any landscape.
    """

    part: Part
    control: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, part: Field, *control: str) -> None:
        if not callable(part):
            raise TypeError(f"Controlled needs a part, but got {short_repr(part)}")
        self.part, self.control = as_part(part), control
        if self.part._depends_on_time:
            raise ValueError("a controlled part cannot depend on time: move it to the potential")
        core = Term(1.0, self.part).core
        known = [*core._controllable, "factor"]
        if not control or any(name not in known or control.count(name) > 1 for name in control):
            raise ValueError(
                f"control is {short_repr([*control])}, but {type(core).__name__} offers "
                f"{', '.join(known)}: name at least one, and each only once"
            )

    def __call__(self, x: Positions, parameters: Array) -> Scalar:
        return self._at(jnp.asarray(parameters), x.shape[1])(x)

    def __add__(self, other: Any) -> "ControlledSum":
        return ControlledSum((self,)) + other

    def _names(self, dimension: int, given: int = 0) -> list[str]:
        return [each for name in self.control for each in self._entries(name, dimension)]

    def _entries(self, name: str, dimension: int) -> list[str]:
        term = Term(1.0, self.part)
        if term.core._controllable.get(name) != "vector" or dimension == 1:
            return [name]
        return [f"{name}{axis + 1}" for axis in term.axes(dimension)]

    def _bind(self, setting: PartContext, size: int) -> "Controlled":
        return Controlled(self.part._bind(setting), *self.control)

    def _at(self, parameters: Any, dimension: int) -> Part:
        values, first = {}, 0
        kinds = Term(1.0, self.part).core._controllable
        for name in self.control:
            rows = parameters[first : (first := first + len(self._entries(name, dimension)))]
            values[name] = rows if kinds.get(name) == "vector" else rows[0]
        factor = values.pop("factor", None)
        part = _with_arguments(self.part, values)
        return part if factor is None else factor * part


class ControlledSum(Energy):
    """A sum of controlled parts, each with parameters of its own."""

    parts: tuple[Controlled, ...]

    def __call__(self, x: Positions, parameters: Array) -> Scalar:
        return self._at(jnp.asarray(parameters), x.shape[1])(x)

    def __add__(self, other: Any) -> "ControlledSum":
        if not isinstance(other, Controlled | ControlledSum):
            raise TypeError("add only Controlled parts to each other: the rest is the potential")
        return ControlledSum((*self.parts, *getattr(other, "parts", (other,))))

    def _names(self, dimension: int, given: int = 0) -> list[str]:
        each = [part._names(dimension) for part in self.parts]
        flat = [name for names in each for name in names]
        if len(set(flat)) == len(flat):
            return flat
        return [f"part{i}_{name}" for i, names in enumerate(each, 1) for name in names]

    def _bind(self, setting: PartContext, size: int) -> "ControlledSum":
        return ControlledSum(tuple(part._bind(setting, size) for part in self.parts))

    def _at(self, parameters: Any, dimension: int) -> Part:
        ends = np.cumsum([0] + [len(part._names(dimension)) for part in self.parts])
        parts = [
            part._at(parameters[first:last], dimension)
            for part, first, last in zip(self.parts, ends, ends[1:], strict=False)
        ]
        return sum(parts[1:], parts[0])


class FunctionEnergy(Energy):
    """A user's function of the positions and the parameters. It is compared by identity."""

    held: ByIdentity = eqx.field(static=True)

    def __call__(self, x: Positions, parameters: Array) -> Scalar:
        dtype = jnp.result_type(x, float)
        energy = call_on_copies(self.held.value, x, jnp.asarray(parameters, dtype))
        return jnp.asarray(energy, dtype)

    def _names(self, dimension: int, given: int) -> list[str]:
        return ["lambda"] if given == 1 else [f"lambda{i + 1}" for i in range(given)]

    def _bind(self, setting: PartContext, size: int) -> "FunctionEnergy":
        result = traced_result(self.held.value, setting.shape, (size,))
        if getattr(result, "shape", None) != ():
            found = getattr(result, "shape", type(result).__name__)
            raise ValueError(f"it must return a scalar, but returns {found}: sum over particles")
        return self

    def _at(self, parameters: Any, dimension: int) -> Part:
        return _AtParameters(self, parameters)


class _AtParameters(Part):
    """A user's energy at fixed parameters."""

    energy: FunctionEnergy
    parameters: Any

    def __call__(self, x: Positions) -> Scalar:
        return self.energy(x, self.parameters)


def as_energy(energy: Energy | Callable[[Positions, Array], Any]) -> Energy:
    """Return `energy` as an `Energy`, wrapping it if it is a plain function."""
    if isinstance(energy, Part) or not callable(energy):
        raise TypeError(
            "energy must be a function of the positions and λ, or a part such as "
            f"Controlled(HarmonicTrap(), 'centre'), but is of type {type(energy).__name__}"
        )
    return energy if isinstance(energy, Energy) else FunctionEnergy(ByIdentity(energy))


def _with_arguments(part: Part, values: dict[str, Any]) -> Part:
    """Return a copy of the part in which its core, inside any modifiers, has these arguments."""
    if values and isinstance(part, Modifier):
        return part._with(part=_with_arguments(part.part, values))
    return part._with(**values)
