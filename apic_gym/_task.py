"""The control problem."""

import dataclasses
import math
from typing import Any

import jax

from apic_gym import _checks
from apic_gym._parts.base import Sum, as_part, bind
from apic_gym._starts import FixedStart, Start, as_start
from apic_gym._types import Field

_FIELDS = ("potential", "running_cost", "terminal_cost")
_NUMBERS: dict[str, _checks.Sign] = {
    "diffusion": "non-negative",
    "horizon": "positive",
    "dt": "positive",
    "control_weight": "positive",
    "friction": "positive",
    "max_control": "positive",
}
_ZERO = Sum()


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """Steer N particles in d dimensions for n = T/dt steps, at the least expected cost.

        x[k+1] = x[k] + (−∇V(x[k])/η + u[k])·dt + √(2·D·dt)·ξ[k]
        cost   = Σ_k (γ/2·|u[k]|² + q(x[k]))·dt + Ψ(x[n])

    V, q and Ψ are built-in parts or your own JAX functions, from positions (N, d) to a scalar.
    Keep them smooth. A hard wall has no gradient, so it exerts no force and adjoints ignore it:
    use a steep, soft one.

    A task is immutable, and a pytree: new numbers in it compile nothing anew, unless they change
    the number of steps.

    Args:
        potential: V. Zero if left out.
        running_cost: q. Zero if left out.
        terminal_cost: Ψ.
        start: positions (N, d), a `UniformStart` or `GaussianStart`, or a function that draws
            positions from a JAX key.
        diffusion: D.
        horizon: T, a multiple of dt.
        dt: the time step.
        control_weight: γ.
        friction: η.
        max_control: the control that an action of 1 stands for, on each coordinate.
    """

    potential: Field = _ZERO
    running_cost: Field = _ZERO
    terminal_cost: Field
    start: Any
    diffusion: float
    horizon: float
    dt: float
    control_weight: float = 1.0
    friction: float = 1.0
    max_control: float = 10.0
    n_steps: int = dataclasses.field(init=False, repr=False)
    """n = T/dt."""
    shape: tuple[int, int] = dataclasses.field(init=False, repr=False)
    """(N, d)."""

    def __post_init__(self) -> None:
        checked = vars(self)
        for name, sign in _NUMBERS.items():
            checked[name] = _checks.number(name, checked[name], sign)
        checked["n_steps"] = _checks.whole_steps(self.horizon, self.dt)
        if not callable(self.start):
            checked["start"] = _checks.array("start", self.start, (2,))
        start = checked["_start"] = as_start(self.start)
        checked["shape"] = start.shape
        for name in _FIELDS:
            checked[name] = _checked_field(name, checked[name], start)

    @property
    def beta(self) -> float:
        """β = 1/(2γD), the inverse temperature of the path weights. Infinite at D = 0."""
        temperature = 2 * self.control_weight * self.diffusion
        return math.inf if isinstance(temperature, float) and not temperature else 1 / temperature

    def replace(self, **changes: Any) -> "Task":
        """Return a copy with some arguments changed."""
        known = [field.name for field in dataclasses.fields(self) if field.init]
        for name in changes.keys() - known:
            raise TypeError(f"a task has no {name!r}: choose from {', '.join(known)}")
        return dataclasses.replace(self, **changes)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        return self  # Gymnasium copies an env's arguments, and a copied function compiles anew.

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Split into numbers and structure, for JAX."""
        state = vars(self)
        fields = (as_part(state[name]) for name in _FIELDS)
        numbers = (state[name] for name in _NUMBERS)
        return (*fields, *numbers, start_of(self)), (self.n_steps, self.shape)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], children: tuple[Any, ...]) -> "Task":
        """Undo `tree_flatten`, for JAX."""
        task = object.__new__(cls)
        names = (*_FIELDS, *_NUMBERS, "_start", "n_steps", "shape")
        vars(task).update(zip(names, (*children, *structure), strict=True))
        start = children[-1]
        vars(task)["start"] = start.centre if isinstance(start, FixedStart) else start
        return task


def start_of(task: Task) -> Start:
    """The task's start as a distribution, in whichever form it was given."""
    return vars(task)["_start"]


def _checked_field(name: str, function: Any, start: Start) -> Field:
    if function is None and name != "terminal_cost":
        return _ZERO
    if not callable(function):
        raise TypeError(
            f"{name} must be a function from positions (N, d) to a scalar, "
            f"but is of type {type(function).__name__}"
        )
    try:
        return bind(function, start)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error.__cause__
