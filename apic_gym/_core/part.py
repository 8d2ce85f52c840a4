"""What a potential, a cost or a flow is made of: parts, their arithmetic, and plain functions."""

import abc
import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core import checks
from apic_gym._core.formulas import Role, check_formula, check_numbers, takes_time
from apic_gym._core.spaces import Space
from apic_gym._core.starts import Start
from apic_gym._core.traits import Landmarks, Mark, Traits, joined, selected
from apic_gym._core.types import Batch, Field, Positions, Scalar, Values
from apic_gym._xla.kernels import ByIdentity
from apic_gym._xla.precision import call_on_copies

# What a part knows of its own formula: its form, and faster ways to evaluate it. A user's subclass
# with another formula inherits none of these. It keeps the landmarks, which are only hints.
_CLAIMS = (
    "traits", "_values", "_gradients", "_curvatures", "_own_slopes", "_distances", "_at", "_terms",
    "_runs_in_numpy", "_minds_only", "_is_timed",
)  # fmt: skip
_JVP_NUMBERS = 2**20  # In the directions that are differentiated at once, which caps the memory.


class Setting(NamedTuple):
    """Where in a task a part stands. `centre` is that of the start, as far as the part sees it."""

    role: Role
    start: Start
    centre: Any
    space: Space

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the positions that the part sees."""
        return self.centre.shape


def _is_built_in(cls: type) -> bool:
    return cls.__module__.startswith(("apic_gym.", "apic_baselines."))


def _formula_of(cls: type) -> Any:
    """The `__call__` that a class defines or inherits, unless it has none or that is abstract."""
    call = next((vars(base)["__call__"] for base in cls.__mro__ if "__call__" in vars(base)), None)
    return None if getattr(call, "__isabstractmethod__", False) else call


class Part(eqx.Module):
    """A function from positions (N, d) to a scalar, for use as a potential or a cost.

    Parts add, to each other and to plain functions, and scale: `2 * wells + springs`.

    To write one, list its numbers as annotated fields and define `__call__` with `jax.numpy`. New
    numbers then compile nothing. Define `traits` and `landmarks` too, and the optimum need not
    probe for them. If `__call__` also requires t, the part depends on time.
    """

    name: ClassVar[str] = ""  # The `type` of a built-in part in a task file.
    _file_argument: ClassVar[str] = ""  # An argument that a task file may give as `file`.
    _role: ClassVar[Role] = "potential or cost"  # Of a built-in part.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if _is_built_in(cls):
            return
        for claim in _CLAIMS:
            owner = next(base for base in cls.__mro__ if claim in vars(base))
            if _formula_of(owner) not in (None, _formula_of(cls)):
                setattr(cls, claim, vars(Part)[claim])

    @abc.abstractmethod
    def __call__(self, x: Positions) -> Scalar: ...

    def traits(self) -> Traits:
        """Its form."""
        return Traits()

    def landmarks(self, near: np.ndarray) -> Landmarks:
        """Its wells and hills of limited width. If they repeat, those around the point `near`."""
        return joined([], len(near))

    # On batches, by autodiff. A part may have faster closed forms, which are tested against these.

    def _values(self, x: Batch) -> Values:
        return jax.vmap(self.__call__, -1, -1)(x)

    def _gradients(self, x: Batch) -> Batch:
        return jax.vmap(jax.grad(self.__call__), -1, -1)(x)

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        """The transposed Jacobian of `_gradients`, which is the Hessian, times v."""
        slopes, pull_back = jax.vjp(self._gradients, x)
        return pull_back(v.astype(slopes.dtype))[0]

    def _own_slopes(self, x: Batch) -> Batch:
        """If it is a mobility: ∂μ_ia/∂x_ia."""
        size = x.shape[0] * x.shape[1]

        def slope(i: Array) -> Values:
            direction = (jnp.arange(size) == i).astype(x.dtype).reshape(*x.shape[:2], 1)
            change = jax.jvp(self._values, (x,), (jnp.broadcast_to(direction, x.shape),))[1]
            return jnp.sum(change * direction, (0, 1))

        at_once = int(np.clip(_JVP_NUMBERS // x.size, 1, size))
        return jax.lax.map(slope, jnp.arange(size), batch_size=at_once).reshape(x.shape)

    # Time.

    @property
    def _is_timed(self) -> bool:
        return _call_takes_time(type(self))

    def _call(self, x: Any, t: ArrayLike) -> Array:
        """Its formula, which is given the time only if it takes it."""
        return self(x, t) if self._is_timed else self(x)  # type: ignore[call-arg]

    def _at(self, t: ArrayLike) -> "Part":
        """The steady part that it is at time t: one number, or one for each member of a batch."""
        return _Frozen(self, t) if self._is_timed else self

    # For the task, its scores and its pictures.

    def _bind(self, setting: Setting) -> "Part":
        """Check the part against the task, and fix what depends on its start and its space."""
        self._check(setting)
        if not _is_built_in(type(self)):
            check_numbers(self)
            check_formula(self, setting.shape, setting.role, self._is_timed)
        elif self._role != setting.role:
            raise ValueError(f"{type(self).__name__} is a {self._role}, not a {setting.role}")
        return self

    def _check(self, setting: Setting) -> None:
        """Raise if its numbers do not fit the task."""

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields changed, or itself if none is."""
        if all(getattr(self, name) is value for name, value in changes.items()):
            return self
        copy = object.__new__(type(self))
        vars(copy).update(vars(self) | changes)
        return copy

    @property
    def _runs_in_numpy(self) -> bool:
        """Whether to call it on a NumPy array leaves JAX unstarted."""
        return False

    def _alone(self, x: Any) -> "Part | None":
        """What any one particle feels of it while all are at x, if that is known."""
        return self if self.traits().landscape else None

    def _carriers(self) -> tuple[int, ...]:
        """The particles that are features of the landscape, and so move it."""
        return ()

    def _count_pinned(self) -> int:
        """How many of the last particles are features of the landscape that never move."""
        return 0

    def _minds_only(self, count: int) -> bool:
        """Whether it is known to concern the first `count` particles, and no others."""
        return False

    def _heading(self) -> int | None:
        """If it propels the particles: the axis that is their heading."""
        return None

    def _distances(self, x: Batch) -> Values | None:
        """If it is a target: how far from it the particles are, as a root mean square."""
        return None

    def _marks(self, dimension: int) -> list[Mark]:
        """If it is a target: where to draw it."""
        return []

    def _extent(self) -> np.ndarray | None:
        """If it comes from data: the bounds (d, 2) of those."""
        return None

    def _count_links(self, x: np.ndarray, enough: int) -> int:
        """How many pairs it would link at the start x. It may stop counting beyond `enough`."""
        return 0

    def _drawn_links(self, n_particles: int, most: int) -> np.ndarray:
        """The pairs (links, 2) that it links, or a fixed sample if they are far over `most`."""
        return np.zeros((0, 2), int)

    def _terms(self) -> Iterator[tuple[Any, "Part"]]:
        """The (factor, part) pairs that it is the sum of."""
        yield 1.0, self

    def _summands(self) -> tuple["Part", ...]:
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
        return Scaled(checks.number("a part's factor", factor), self)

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
        return joined((checked_landmarks(part, near) for part in self.parts), len(near))

    def _values(self, x: Batch) -> Values:
        return sum((part._values(x) for part in self.parts), jnp.zeros(x.shape[-1], x.dtype))

    def _gradients(self, x: Batch) -> Batch:
        return sum((part._gradients(x) for part in self.parts), jnp.zeros_like(x))

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        return sum((part._curvatures(x, v) for part in self.parts), jnp.zeros_like(x))

    @property
    def _is_timed(self) -> bool:
        return any(part._is_timed for part in self.parts)

    def _at(self, t: ArrayLike) -> Part:
        return Sum(tuple(part._at(t) for part in self.parts)) if self._is_timed else self

    def _bind(self, setting: Setting) -> Part:
        bound = tuple(part._bind(setting) for part in self.parts)
        return self if all(a is b for a, b in zip(bound, self.parts, strict=True)) else Sum(bound)

    def _terms(self) -> Iterator[tuple[Any, Part]]:
        for part in self.parts:
            yield from part._terms()

    def _summands(self) -> tuple[Part, ...]:
        return self.parts


class Scaled(Part):
    """A part times a number."""

    factor: float
    part: Part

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

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        return self.factor * self.part._curvatures(x, v)

    @property
    def _is_timed(self) -> bool:
        return self.part._is_timed

    def _at(self, t: ArrayLike) -> Part:
        return self._with(part=self.part._at(t))

    def _bind(self, setting: Setting) -> Part:
        if setting.role in ("mobility", "stop") and not self.factor > 0:
            raise ValueError(f"a {setting.role} cannot be scaled by {self.factor:g}")
        return self._with(part=self.part._bind(setting))

    def _terms(self) -> Iterator[tuple[Any, Part]]:
        for factor, part in self.part._terms():
            yield self.factor * factor, part


class Function(Part):
    """A user's plain function. Compiled code is reused for as long as it is the same object."""

    held: ByIdentity = eqx.field(static=True)

    def __call__(self, x: Positions, t: ArrayLike = 0.0) -> Scalar:
        dtype = jnp.result_type(x, float)
        times = [jnp.asarray(t, dtype)] if self._is_timed else []
        return jnp.asarray(call_on_copies(self.held.value, x, *times), dtype)

    @property
    def _is_timed(self) -> bool:
        return takes_time(self.held.value)

    def _bind(self, setting: Setting) -> Part:
        check_formula(self.held.value, setting.shape, setting.role, self._is_timed)
        return self


class _Frozen(Part):
    """A formula that takes the time, at time t."""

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
    """Wrap a plain function; leave a part as it is."""
    return function if isinstance(function, Part) else Function(ByIdentity(function))


def checked_landmarks(part: Part, near: np.ndarray) -> Landmarks:
    """A part's landmarks, as arrays of equal length."""
    points, heights, widths = (np.asarray(a, float) for a in part.landmarks(near))
    if points.shape[1:] != near.shape or not {heights.size, widths.size} <= {1, len(points)}:
        raise ValueError(
            f"the landmarks of {type(part).__name__} must have points of shape "
            f"(M, {len(near)}), and one height and one width, or M of each"
        )
    ones = np.ones(len(points))
    return selected(Landmarks(points, heights * ones, widths * ones), heights * ones != 0)


@functools.lru_cache(256)
def _call_takes_time(cls: type) -> bool:
    return takes_time(cls.__call__, skipped=1)
