"""What a potential or a cost is made of: parts, their arithmetic, and users' plain functions."""

import abc
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from apic_gym._core import checks
from apic_gym._core.starts import Start
from apic_gym._core.traits import Landmarks, Mark, Traits, joined, selected
from apic_gym._core.types import Batch, Field, Positions, Scalar, Values
from apic_gym._xla.kernels import ByIdentity
from apic_gym._xla.precision import call_on_copies

# All that a part says of its formula. A subclass with another formula inherits none of it.
_CLAIMS = ("traits", "landmarks", "_values", "_gradients", "_curvatures", "_distances")


class Part(eqx.Module):
    """A function from positions (N, d) to a scalar, for use as a potential or a cost.

    Parts add, to each other and to plain functions, and scale: `2 * wells + springs`.

    To write one, list its numbers as annotated fields and define `__call__` with `jax.numpy`. New
    numbers then compile nothing. Define `traits` and `landmarks` too, and the optimum need not
    probe for them.
    """

    name: ClassVar[str] = ""  # The `type` of a built-in part in a task file.
    _file_argument: ClassVar[str] = ""  # An argument that a task file may give as `file`.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = vars(cls)
        if "__call__" in own and cls.name and "name" not in own:
            for claim in (claim for claim in _CLAIMS if claim not in own):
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
        return jax.vmap(self.__call__, -1)(x)

    def _gradients(self, x: Batch) -> Batch:
        return jax.vmap(jax.grad(self.__call__), -1, -1)(x)

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        """The transposed Jacobian of `_gradients`, which is the Hessian, times v."""
        slopes, pull_back = jax.vjp(self._gradients, x)
        return pull_back(v.astype(slopes.dtype))[0]

    # For the task, its scores and its pictures.

    def _bind(self, start: Start) -> "Part":
        """Check the part against the task's particles, and fix what depends on their start."""
        return self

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

    def __call__(self, x: Positions) -> Scalar:
        return sum((part(x) for part in self.parts), jnp.zeros(()))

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
        return joined((landmarks(part, near) for part in self.parts), len(near))

    def _values(self, x: Batch) -> Values:
        return sum((part._values(x) for part in self.parts), jnp.zeros(x.shape[-1], x.dtype))

    def _gradients(self, x: Batch) -> Batch:
        return sum((part._gradients(x) for part in self.parts), jnp.zeros_like(x))

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        return sum((part._curvatures(x, v) for part in self.parts), jnp.zeros_like(x))

    def _bind(self, start: Start) -> Part:
        bound = tuple(part._bind(start) for part in self.parts)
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

    def __call__(self, x: Positions) -> Scalar:
        return self.factor * self.part(x)

    def traits(self) -> Traits:
        traits = self.part.traits()
        return traits if self.factor else traits._replace(degree=0)

    def landmarks(self, near: np.ndarray) -> Landmarks:
        found = landmarks(self.part, near)
        return found._replace(heights=self.factor * found.heights)

    def _values(self, x: Batch) -> Values:
        return self.factor * self.part._values(x)

    def _gradients(self, x: Batch) -> Batch:
        return self.factor * self.part._gradients(x)

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        return self.factor * self.part._curvatures(x, v)

    def _bind(self, start: Start) -> Part:
        bound = self.part._bind(start)
        return self if bound is self.part else Scaled(self.factor, bound)

    def _terms(self) -> Iterator[tuple[Any, Part]]:
        for factor, part in self.part._terms():
            yield self.factor * factor, part


class Function(Part):
    """A user's plain function. Compiled code is reused for as long as it is the same object."""

    held: ByIdentity = eqx.field(static=True)

    def __call__(self, x: Positions) -> Scalar:
        return jnp.asarray(call_on_copies(self.held.value, x), jnp.result_type(x, float))

    def _bind(self, start: Start) -> Part:
        _check_formula(self.held.value, start)
        return self


def as_part(function: Field) -> Part:
    """Wrap a plain function; leave a part as it is."""
    return function if isinstance(function, Part) else Function(ByIdentity(function))


def values(function: Field, x: Batch) -> Values:
    """Evaluate a potential or a cost on a batch."""
    return as_part(function)._values(x).astype(x.dtype)


def gradients(function: Field, x: Batch) -> Batch:
    """Differentiate a potential or a cost on a batch."""
    return as_part(function)._gradients(x).astype(x.dtype)


def curvatures(function: Field, x: Batch, v: Batch) -> Batch:
    """Multiply a batch v by the Hessians of a potential or a cost."""
    return as_part(function)._curvatures(x, v).astype(x.dtype)


def distances(function: Field, x: Batch) -> Values | None:
    """How far the particles are from the target, if the cost is a single one."""
    parts = [part for _, part in terms(function)]
    return parts[0]._distances(x) if len(parts) == 1 else None


def landmarks(function: Field, near: np.ndarray) -> Landmarks:
    """The wells and hills that a potential or a cost declares, as arrays of equal length."""
    points, heights, widths = (np.asarray(a, float) for a in as_part(function).landmarks(near))
    if points.shape[1:] != near.shape or not {heights.size, widths.size} <= {1, len(points)}:
        raise ValueError(
            f"the landmarks of {type(function).__name__} must have points of shape "
            f"(M, {len(near)}), and one height and one width, or M of each"
        )
    ones = np.ones(len(points))
    return selected(Landmarks(points, heights * ones, widths * ones), heights * ones != 0)


def terms(function: Field) -> Iterator[tuple[Any, Part]]:
    """Yield the (factor, part) pairs that `function` is the sum of."""
    return as_part(function)._terms()


def bind(function: Field, start: Start) -> Field:
    """Check a potential or a cost against a start, and return what a task should keep of it."""
    part = as_part(function)
    bound = part._bind(start)
    for _, term in terms(bound):
        if not type(term).__module__.startswith(("apic_gym.", "apic_baselines.")):
            _check_numbers(term)
            _check_formula(term, start)
    return function if bound is part else bound


def _check_numbers(part: Part) -> None:
    """JAX takes a part's fields as data, so they must be numbers."""
    for path, leaf in jax.tree.leaves_with_path(part):
        if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biuf":
            raise ValueError(
                f"{type(part).__name__}{jax.tree_util.keystr(path)} is no number: "
                "declare it with equinox.field(static=True)"
            )


def _check_formula(function: Field, start: Start) -> None:
    """Trace a user's code, which starts no computation."""
    positions = jax.ShapeDtypeStruct(start.shape, jax.dtypes.canonicalize_dtype(float))
    try:
        result = jax.eval_shape(lambda x: function(x), positions)
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"it fails on positions of shape {start.shape}. Write it with jax.numpy, and "
            f"jnp.where in place of if ({type(error).__name__}: {cause})"
        ) from error
    if getattr(result, "shape", None) != ():
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"it must return a scalar, but returns {found}: sum over particles")
