"""What all parts share: arithmetic, batches, and the wrapping of users' plain functions."""

import abc
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from apic_gym import _checks
from apic_gym._compile import ByIdentity
from apic_gym._parts.landmarks import Landmarks
from apic_gym._precision import call_on_copies
from apic_gym._starts import Start
from apic_gym._types import Batch, Field, Positions, Scalar, Values


class Part(eqx.Module):
    """A function from positions (N, d) to a scalar, for use as a potential or a cost.

    Parts add, to each other and to plain functions, and scale: `2 * wells + springs`.
    """

    @abc.abstractmethod
    def __call__(self, x: Positions) -> Scalar: ...

    def _values(self, x: Batch) -> Values:
        return jax.vmap(self.__call__, -1)(x)

    def _gradients(self, x: Batch) -> Batch:
        """Autodiff, unless a part has a faster closed form."""
        return jax.vmap(jax.grad(self.__call__), -1, -1)(x)

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        """The Hessian times v. Autodiff, unless a part has a faster closed form."""
        slopes, pull_back = jax.vjp(self._gradients, x)
        return pull_back(v.astype(slopes.dtype))[0]

    def _bind(self, start: Start) -> "Part":
        """Check the part against the task's particles, and fix what depends on their start."""
        return self

    def _degree(self) -> float | None:
        """As a polynomial: 0, 2, or infinity for any other part. None if only probing can tell."""
        return None

    def _landmarks(self, near: np.ndarray) -> Landmarks:
        """Its wells and hills of limited width. If they repeat, those around the point `near`."""
        return Landmarks.joined([], len(near))

    def __add__(self, other: Field) -> "Part":
        return Sum((*_summands(self), *_summands(other))) if callable(other) else NotImplemented

    def __radd__(self, other: Field | int) -> "Part":
        if callable(other):
            return as_part(other) + self
        return self if other == 0 else NotImplemented  # sum() starts from 0.

    def __mul__(self, factor: float) -> "Part":
        return Scaled(_checks.number("a part's factor", factor), self)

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

    def _values(self, x: Batch) -> Values:
        return sum((part._values(x) for part in self.parts), jnp.zeros(x.shape[-1], x.dtype))

    def _gradients(self, x: Batch) -> Batch:
        return sum((part._gradients(x) for part in self.parts), jnp.zeros_like(x))

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        return sum((part._curvatures(x, v) for part in self.parts), jnp.zeros_like(x))

    def _degree(self) -> float | None:
        degrees = [part._degree() for part in self.parts]
        highest = max((degree for degree in degrees if degree is not None), default=0)
        return None if None in degrees and highest < math.inf else highest

    def _landmarks(self, near: np.ndarray) -> Landmarks:
        return Landmarks.joined((part._landmarks(near) for part in self.parts), len(near))

    def _bind(self, start: Start) -> Part:
        bound = tuple(part._bind(start) for part in self.parts)
        return self if all(a is b for a, b in zip(bound, self.parts, strict=True)) else Sum(bound)


class Scaled(Part):
    """A part times a number."""

    factor: float
    part: Part

    def __call__(self, x: Positions) -> Scalar:
        return self.factor * self.part(x)

    def _values(self, x: Batch) -> Values:
        return self.factor * self.part._values(x)

    def _gradients(self, x: Batch) -> Batch:
        return self.factor * self.part._gradients(x)

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        return self.factor * self.part._curvatures(x, v)

    def _degree(self) -> float | None:
        return self.part._degree() if self.factor else 0

    def _landmarks(self, near: np.ndarray) -> Landmarks:
        return self.part._landmarks(near).scaled(self.factor)

    def _bind(self, start: Start) -> Part:
        bound = self.part._bind(start)
        return self if bound is self.part else Scaled(self.factor, bound)


class Function(Part):
    """A user's plain function. Compiled code is reused for as long as it is the same object."""

    held: ByIdentity = eqx.field(static=True)

    def __call__(self, x: Positions) -> Scalar:
        return jnp.asarray(call_on_copies(self.held.value, x), jnp.result_type(x, float))

    def _bind(self, start: Start) -> Part:
        positions = jax.ShapeDtypeStruct(start.shape, jax.dtypes.canonicalize_dtype(float))
        try:
            result = jax.eval_shape(lambda x: self.held.value(x), positions)
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(
                f"it fails on positions of shape {start.shape}. Write it with jax.numpy, and "
                f"jnp.where in place of if ({type(error).__name__}: {cause})"
            ) from error
        if getattr(result, "shape", None) != ():
            found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
            raise ValueError(f"it must return a scalar, but returns {found}: sum over particles")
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


def degree(function: Field) -> float | None:
    """What a potential or a cost says of its degree: 0, 2, infinity, or None for unknown."""
    return as_part(function)._degree()


def landmarks(function: Field, near: np.ndarray) -> Landmarks:
    """The wells and hills that a potential or a cost declares."""
    return as_part(function)._landmarks(near)


def bind(function: Field, start: Start) -> Field:
    """Check a potential or a cost against a start, and return what a task should keep of it."""
    part = as_part(function)
    bound = part._bind(start)
    return function if bound is part else bound


def terms(function: Field, factor: Any = 1.0) -> Iterator[tuple[Any, Part]]:
    """Yield the (factor, part) pairs that `function` is the sum of."""
    part = as_part(function)
    if isinstance(part, Sum):
        for summand in part.parts:
            yield from terms(summand, factor)
    elif isinstance(part, Scaled):
        yield from terms(part.part, factor * part.factor)
    else:
        yield factor, part


def _summands(function: Field) -> tuple[Part, ...]:
    return function.parts if isinstance(function, Sum) else (as_part(function),)
