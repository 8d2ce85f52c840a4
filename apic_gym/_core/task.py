"""The control problem."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import jax

from apic_gym._core import checks
from apic_gym._core.part import Sum, as_part, bind
from apic_gym._core.starts import FixedStart, Start, as_start
from apic_gym._core.types import Field

FIELDS = ("potential", "running_cost", "terminal_cost")
NUMBERS: dict[str, checks.Sign] = {
    "diffusion": "non-negative",
    "horizon": "positive",
    "dt": "positive",
    "control_weight": "positive",
    "friction": "positive",
    "max_control": "positive",
}
ARGUMENTS = (*NUMBERS, "start", *FIELDS)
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
        self._check(ARGUMENTS)

    def _check(self, names: Collection[str]) -> None:
        """Check some arguments, and derive what depends on them. The others may be traced."""
        state = vars(self)
        for name in (name for name in NUMBERS if name in names):
            state[name] = checks.number(name, state[name], NUMBERS[name])
        if "horizon" in names or "dt" in names:
            state["n_steps"] = checks.whole_steps(self.horizon, self.dt)
        if "start" in names:
            if not callable(self.start):
                state["start"] = checks.array("start", self.start, (2,))
            state["_start"] = as_start(self.start)
            state["shape"] = start_of(self).shape
        for name in (name for name in FIELDS if name in names or "start" in names):
            state[name] = _checked_field(name, state[name], start_of(self))

    @property
    def beta(self) -> float:
        """β = 1/(2γD), the inverse temperature of the path weights. Infinite at D = 0."""
        temperature = 2 * self.control_weight * self.diffusion
        return math.inf if isinstance(temperature, float) and not temperature else 1 / temperature

    def replace(self, **changes: Any) -> "Task":
        """Return a copy with some arguments changed."""
        for name in changes.keys() - ARGUMENTS:
            raise TypeError(f"a task has no {name!r}: choose from {', '.join(ARGUMENTS)}")
        task = object.__new__(type(self))
        vars(task).update(vars(self) | changes)
        task._check(changes)
        return task

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        return self  # Gymnasium copies an env's arguments, and a copied function compiles anew.

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Split into numbers and structure, for JAX."""
        state = vars(self)
        fields = (as_part(state[name]) for name in FIELDS)
        numbers = (state[name] for name in NUMBERS)
        return (*fields, *numbers, start_of(self)), (self.n_steps, self.shape)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], children: tuple[Any, ...]) -> "Task":
        """Undo `tree_flatten`, for JAX."""
        task = object.__new__(cls)
        names = (*FIELDS, *NUMBERS, "_start", "n_steps", "shape")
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
