"""`Part`, the building block of potentials, costs and flows, with its sums and multiples.

A user's plain function is wrapped as a part too, so that the rest of the code handles one type.
"""

import abc
import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core import checks
from apic_gym._core.formulas import Role, check_formula, check_numbers, takes_time
from apic_gym._core.spaces import Space
from apic_gym._core.starts import Start
from apic_gym._core.traits import Landmarks, Traits, concatenate_landmarks, select_landmarks
from apic_gym._core.types import Batch, Field, Positions, Scalar, Values
from apic_gym._xla.kernels import ByIdentity
from apic_gym._xla.precision import call_on_copies

# These members are only valid for the `__call__` that they were written for: they describe its form
# or evaluate it faster. A user's subclass that overrides `__call__` gets `Part`'s generic versions
# instead of inheriting them. It does inherit `landmarks`, which are only hints.
_FORMULA_SPECIFIC = (
    "traits", "_values", "_gradients", "_hessian_products", "_diagonal_derivatives", "_at",
    "_terms", "_depends_on_time",
)  # fmt: skip
# `_diagonal_derivatives` differentiates along several directions at once. To cap the memory, those
# directions hold at most this many numbers together.
_MAX_JVP_ELEMENTS = 2**20


class PartContext(NamedTuple):
    """What a part (one term of a potential, a cost or a flow) needs to know about its task.

    `role` says what the task uses the part for. `start` is the task's distribution of start
    positions, and `space` is the space that the particles move in. `centre` holds the centre of
    `start`, restricted to the particles and the axes that the part acts on.
    """

    role: Role
    start: Start
    centre: Any
    space: Space

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the positions that the part receives."""
        return self.centre.shape


def _is_built_in(cls: type) -> bool:
    return cls.__module__.startswith(("apic_gym.", "apic_baselines."))


def _built_in_base(cls: type) -> type:
    return next(base for base in cls.__mro__ if _is_built_in(base))


def has_built_in_formula(part: "Part") -> bool:
    """Return whether a part computes a built-in formula, and not one that a user has supplied."""
    cls = type(part)
    return cls is not Function and _concrete_call_of(cls) is _concrete_call_of(_built_in_base(cls))


def _concrete_call_of(cls: type) -> Any:
    """Return the `__call__` that a class defines or inherits, or None if absent or abstract."""
    call = next((vars(base)["__call__"] for base in cls.__mro__ if "__call__" in vars(base)), None)
    return None if getattr(call, "__isabstractmethod__", False) else call


class Part(eqx.Module):
    """A function from positions (N, d) to a scalar, for use as a potential or a cost.

    Parts can be added to each other and to plain functions, and scaled: `2 * wells + springs`.

    To write a part, list its parameters as annotated fields and define `__call__` with `jax.numpy`.
    Changing the parameters' values then needs no recompilation. If you also define `traits` and
    `landmarks`, the solver for the optimal cost need not find them by probing the function. If
    `__call__` requires a second argument t, the part depends on time.
    """

    name: ClassVar[str] = ""  # The `type` of a built-in part in a task file.
    _role: ClassVar[Role] = "potential or cost"  # The only role that a built-in part may play.
    # The fields that `Controlled` may set, and whether each is one number or has one for each axis.
    _controllable: ClassVar[dict[str, Literal["number", "vector"]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        """Keep a user's subclass from inheriting shortcuts written for another `__call__`.

        For example, a subclass of `DoubleWell` with a new formula must not inherit the closed-form
        gradient of the old one. Each such member is reset to `Part`'s generic version.
        """
        super().__init_subclass__(**options)
        if _is_built_in(cls):
            return
        for member in _FORMULA_SPECIFIC:
            owner = next(base for base in cls.__mro__ if member in vars(base))
            # If the member's class has no formula, the member serves the built-in base's formula.
            written_for = _concrete_call_of(owner) or _concrete_call_of(_built_in_base(cls))
            if written_for not in (None, _concrete_call_of(cls)):
                setattr(cls, member, vars(Part)[member])

    @abc.abstractmethod
    def __call__(self, x: Positions) -> Scalar: ...

    def traits(self) -> Traits:
        """Return what is known about the part's mathematical form. By default, nothing is."""
        return Traits()

    def landmarks(self, near: np.ndarray) -> Landmarks:
        """Return the part's wells and hills of limited width. By default there are none.

        If they repeat periodically, return the images around the point `near`, of shape (d,).
        """
        return concatenate_landmarks([], len(near))

    # Evaluation on batches (N, d, B), by `vmap` and autodiff. A subclass may override these methods
    # with faster closed forms, which are tested against them.

    def _values(self, x: Batch) -> Values:
        return jax.vmap(self.__call__, -1, -1)(x)

    def _gradients(self, x: Batch) -> Batch:
        return jax.vmap(jax.grad(self.__call__), -1, -1)(x)

    def _hessian_products(self, x: Batch, v: Batch) -> Batch:
        """Return the Hessian at x times v, as the vector-Jacobian product of `_gradients`."""
        slopes, pull_back = jax.vjp(self._gradients, x)
        return pull_back(v.astype(slopes.dtype))[0]

    def _diagonal_derivatives(self, x: Batch) -> Batch:
        """For a mobility μ, return each entry's slope along its own coordinate, ∂μ_ia/∂x_ia.

        Here i is a particle and a an axis. The result has the shape of x, (N, d, B) for B
        configurations. It takes one forward-mode derivative for each of the N·d coordinates.
        """
        size = x.shape[0] * x.shape[1]

        def slope(i: Array) -> Values:
            direction = (jnp.arange(size) == i).astype(x.dtype).reshape(*x.shape[:2], 1)
            derivative = jax.jvp(self._values, (x,), (jnp.broadcast_to(direction, x.shape),))[1]
            return jnp.sum(derivative * direction, (0, 1))

        batch_size = int(np.clip(_MAX_JVP_ELEMENTS // x.size, 1, size))
        return jax.lax.map(slope, jnp.arange(size), batch_size=batch_size).reshape(x.shape)

    # Dependence on time.

    @property
    def _depends_on_time(self) -> bool:
        return _call_takes_time(type(self))

    def _call(self, x: Any, t: ArrayLike) -> Array:
        """Call the part on x, passing the time t only if the part depends on time."""
        return self(x, t) if self._depends_on_time else self(x)  # type: ignore[call-arg]

    def _at(self, t: ArrayLike) -> "Part":
        """Return a time-independent part that equals this one at time t.

        t is one number, or one for each member of a batch.
        """
        return _AtFixedTime(self, t) if self._depends_on_time else self

    # Building a task.

    def _bind(self, setting: PartContext) -> "Part":
        """Check this part against the task that `setting` describes, and return the part to store.

        Raise ValueError if the part does not fit the task, or cannot play the role that it is
        given: a flow cannot serve as a potential, for example. This version returns the part
        itself. A subclass may return a copy, with values filled in that depend on the task's start
        or space.
        """
        self._check(setting)
        if not _is_built_in(type(self)):
            check_numbers(self)
            check_formula(self, setting.shape, setting.role, self._depends_on_time)
        elif self._role != setting.role:
            raise ValueError(f"{type(self).__name__} is a {self._role}, not a {setting.role}")
        return self

    def _check(self, setting: PartContext) -> None:
        """Raise a ValueError if the part's parameters do not fit the task."""

    def _with(self, **changes: Any) -> Self:
        """Return a copy with some fields replaced, or the part itself if nothing changes."""
        if all(getattr(self, name) is value for name, value in changes.items()):
            return self
        copy = object.__new__(type(self))
        vars(copy).update(vars(self) | changes)
        return copy

    def _terms(self) -> Iterator[tuple[Any, "Part"]]:
        """Yield the (factor, part) pairs whose weighted sum is this part."""
        yield 1.0, self

    def _summands(self) -> tuple["Part", ...]:
        """Return the parts that this one contributes to a `Sum`, so that sums do not nest."""
        return (self,)

    def __add__(self, other: Field) -> "Part":
        if not callable(other):
            return NotImplemented
        return Sum((*self._summands(), *as_part(other)._summands()))

    def __radd__(self, other: Field | int) -> "Part":
        if callable(other):
            return as_part(other) + self
        return self if other == 0 else NotImplemented  # sum() starts from 0.

    def __mul__(self, factor: float) -> "Part":
        return Scaled(self, checks.number("a part's factor", factor))

    __rmul__ = __mul__
    __array_ufunc__ = None  # Makes NumPy's scalars defer to __rmul__.

    def __neg__(self) -> "Part":
        return self * -1.0

    def __sub__(self, other: Field) -> "Part":
        return self + -as_part(other)


class Sum(Part):
    """A sum of parts. The empty sum stands for a potential or cost that was left out."""

    parts: tuple[Part, ...] = ()

    def __call__(self, x: Positions, t: ArrayLike = 0.0) -> Scalar:
        return sum((part._call(x, t) for part in self.parts), jnp.zeros(()))

    def traits(self) -> Traits:
        """Combine what is known about the form of the summands. A flag holds if it holds for all.

        The polynomial degree is the highest of theirs. One unknown degree (None) makes the sum's
        unknown too, unless another is already `math.inf`, which stands for any non-quadratic
        function.
        """
        each = [part.traits() for part in self.parts]
        highest = max((traits.degree for traits in each if traits.degree is not None), default=0)
        is_known = highest == math.inf or all(traits.degree is not None for traits in each)
        return Traits(
            degree=highest if is_known else None,
            landscape=all(traits.landscape for traits in each),
            interaction=all(traits.interaction for traits in each),
            sparse=all(traits.sparse for traits in each),
        )

    def landmarks(self, near: np.ndarray) -> Landmarks:
        return concatenate_landmarks(
            (checked_landmarks(part, near) for part in self.parts), len(near)
        )

    def _values(self, x: Batch) -> Values:
        return sum((part._values(x) for part in self.parts), jnp.zeros(x.shape[-1], x.dtype))

    def _gradients(self, x: Batch) -> Batch:
        return sum((part._gradients(x) for part in self.parts), jnp.zeros_like(x))

    def _hessian_products(self, x: Batch, v: Batch) -> Batch:
        return sum((part._hessian_products(x, v) for part in self.parts), jnp.zeros_like(x))

    @property
    def _depends_on_time(self) -> bool:
        return any(part._depends_on_time for part in self.parts)

    def _at(self, t: ArrayLike) -> Part:
        return Sum(tuple(part._at(t) for part in self.parts)) if self._depends_on_time else self

    def _bind(self, setting: PartContext) -> Part:
        bound = tuple(part._bind(setting) for part in self.parts)
        return self if all(a is b for a, b in zip(bound, self.parts, strict=True)) else Sum(bound)

    def _terms(self) -> Iterator[tuple[Any, Part]]:
        for part in self.parts:
            yield from part._terms()

    def _summands(self) -> tuple[Part, ...]:
        return self.parts


class Modifier(Part):
    """The base class of parts that wrap one other part, and change where or when it acts.

    `Only`, `Scheduled` and `Scaled` are examples. A modifier need not forward the inner part's
    other methods, such as those for drawing, because callers unwrap it with `Term.core`.
    """

    part: Part

    def traits(self) -> Traits:
        return self.part.traits()

    @property
    def _depends_on_time(self) -> bool:
        return self.part._depends_on_time

    def _at(self, t: ArrayLike) -> Part:
        return self._with(part=self.part._at(t))

    @property
    def _selection(self) -> tuple[tuple[int, ...] | None, tuple[int, ...] | None]:
        """The particles and the axes that the inner part receives. None stands for all."""
        return None, None

    def _shift_at(self, t: float) -> np.ndarray | float:
        """Return how far the inner part has been moved at time t, along its own axes."""
        return 0.0


class Scaled(Modifier):
    """A part times a number."""

    factor: float

    def __call__(self, x: Positions, t: ArrayLike = 0.0) -> Scalar:
        return self.factor * self.part._call(x, t)

    def traits(self) -> Traits:
        traits = self.part.traits()
        return traits if self.factor else traits._replace(degree=0)

    def landmarks(self, near: np.ndarray) -> Landmarks:
        found = checked_landmarks(self.part, near)
        return found._replace(heights=self.factor * found.heights)

    def _values(self, x: Batch) -> Values:
        return self.factor * self.part._values(x)

    def _gradients(self, x: Batch) -> Batch:
        return self.factor * self.part._gradients(x)

    def _hessian_products(self, x: Batch, v: Batch) -> Batch:
        return self.factor * self.part._hessian_products(x, v)

    def _bind(self, setting: PartContext) -> Part:
        if setting.role in ("mobility", "stop") and not self.factor > 0:
            raise ValueError(f"a {setting.role} cannot be scaled by {self.factor:g}")
        return self._with(part=self.part._bind(setting))

    def _terms(self) -> Iterator[tuple[Any, Part]]:
        for factor, part in self.part._terms():
            yield self.factor * factor, part


class Function(Part):
    """A user's plain function, wrapped as a part.

    The function is compared by identity, so compiled code is reused only for the same function
    object.
    """

    held: ByIdentity = eqx.field(static=True)

    def __call__(self, x: Positions, t: ArrayLike = 0.0) -> Scalar:
        dtype = jnp.result_type(x, float)
        times = [jnp.asarray(t, dtype)] if self._depends_on_time else []
        return jnp.asarray(call_on_copies(self.held.value, x, *times), dtype)

    @property
    def _depends_on_time(self) -> bool:
        return takes_time(self.held.value)

    def _bind(self, setting: PartContext) -> Part:
        check_formula(self.held.value, setting.shape, setting.role, self._depends_on_time)
        return self


class _AtFixedTime(Part):
    """A time-dependent part with its time fixed at t: one number, or one for each batch member."""

    part: Part
    t: Any

    def __call__(self, x: Positions) -> Scalar:
        return self.part._call(x, self.t)

    def _values(self, x: Batch) -> Values:
        return jax.vmap(self.part._call, (-1, 0), -1)(x, self._times(x))

    def _gradients(self, x: Batch) -> Batch:
        return jax.vmap(jax.grad(self.part._call), (-1, 0), -1)(x, self._times(x))

    def _times(self, x: Batch) -> Values:
        return jnp.broadcast_to(jnp.asarray(self.t, x.dtype), x.shape[-1])


def as_part(function: Field) -> Part:
    """Return `function` as a `Part`, wrapping it if it is a plain function."""
    return function if isinstance(function, Part) else Function(ByIdentity(function))


def checked_landmarks(part: Part, near: np.ndarray) -> Landmarks:
    """Return the wells and hills that a part declares, after checking the arrays' shapes.

    If they repeat periodically, the part gives the images around the point `near`, of shape (d,). A
    single height or width is repeated for every point, and landmarks of height 0 are dropped.
    """
    points, heights, widths = (np.asarray(a, float) for a in part.landmarks(near))
    if points.shape[1:] != near.shape or not {heights.size, widths.size} <= {1, len(points)}:
        raise ValueError(
            f"the landmarks of {type(part).__name__} must have points of shape "
            f"(M, {len(near)}), and one height and one width, or M of each"
        )
    ones = np.ones(len(points))
    return select_landmarks(Landmarks(points, heights * ones, widths * ones), heights * ones != 0)


@functools.lru_cache(256)
def _call_takes_time(cls: type) -> bool:
    return takes_time(cls.__call__, skipped=1)
