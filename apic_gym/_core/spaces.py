"""The spaces that particles move in: flat space, a periodic box, or a curved surface.

Arrays hold the coordinates on their second-to-last axis, as batches (N, d, B) do, unless an `axis`
argument says otherwise.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_gym._core import checks
from apic_gym._core.formulas import traced_result
from apic_gym._core.periodic import inverse_periods, minimum_image
from apic_gym._core.types import Batch
from apic_gym._xla.kernels import ByIdentity
from apic_gym._xla.precision import array_module, call_on_copies, fresh_copy
from apic_gym._xla.vectors import short_sum

# The Newton iterations that project a point on a surface. A tangent step leaves the surface by
# about the square of its length, and each iteration squares that error again.
_NEWTON_STEPS = 4


class Space(eqx.Module):
    """Unbounded flat space, which is also the base class of the other spaces."""

    name: ClassVar[str] = ""  # Its `type` in a task file.

    def allowed(self, x: Batch, move: Batch) -> Batch:
        """Return the displacement that results when the space constrains `move` from x."""
        return move

    def wrapped(self, x: Any, axis: int = -2) -> Any:
        """Return the positions x, wrapped into the box along any periodic axes."""
        return x

    def placed(self, x: Any) -> Any:
        """Return x mapped into the space: wrapped into the box, or projected on the surface."""
        return self.wrapped(x)

    def nearest(self, offsets: Any, axis: int = -2) -> Any:
        """Return the offsets between positions under the minimum-image convention."""
        return offsets

    def along(self, axes: Sequence[int]) -> "Space":
        """Return the space restricted to `axes`, for a part that acts only on those coordinates."""
        return FLAT

    def check(self, dimension: int) -> None:
        """Raise a ValueError if the space does not suit particles with `dimension` coordinates."""


FLAT = Space()


class Periodic(Space):
    """A box with periodic boundaries. Built-in parts use the minimum-image convention in it.

    Args:
        bounds: `[low, high]` for each axis, or None for an axis that does not wrap.
    """

    name = "periodic"

    _ends: np.ndarray  # The lower and upper bounds, (2, d). They are equal on a non-periodic axis.

    def __init__(self, bounds: Sequence[Any]) -> None:
        usage = "bounds must be [low, high] or None for each axis, as in [[0, 1], None]"
        try:
            # An empty row means None too, since a TOML file cannot hold None.
            rows = [None if row is None or not len(row) else list(row) for row in bounds]
        except TypeError:
            raise ValueError(usage) from None
        if not rows or any(row and len(row) != 2 for row in rows):
            raise ValueError(usage)
        self._ends = checks.array("bounds", [row or [0, 0] for row in rows], (2,)).T
        for row in rows:
            if row and not row[0] < row[1]:
                raise ValueError(f"bounds must have low below high, but have {row}")

    @property
    def bounds(self) -> list[list[float] | None]:
        """The bounds in the form that the constructor takes."""
        return [[low, high] if low < high else None for low, high in self._ends.T.tolist()]

    def wrapped(self, x: Any, axis: int = -2) -> Any:
        xp = array_module(x, self._ends)
        low, high = self._broadcast_bounds(x, axis)
        inside = x - (high - low) * xp.floor((x - low) * inverse_periods(high - low))
        # Rounding may leave a position on the upper end, or just below the lower one.
        return xp.where((low < high) & ((inside < low) | (inside >= high)), low, inside)

    def nearest(self, offsets: Any, axis: int = -2) -> Any:
        low, high = self._broadcast_bounds(offsets, axis)
        return minimum_image(offsets, high - low)

    def along(self, axes: Sequence[int]) -> Space:
        return eqx.tree_at(lambda box: box._ends, self, self._ends[:, np.asarray(axes)])

    def check(self, dimension: int) -> None:
        if self._ends.shape[1] != dimension:
            raise ValueError(
                f"bounds has {self._ends.shape[1]} axes, but the particles have {dimension}: "
                "give [low, high] or None for each"
            )

    def _broadcast_bounds(self, array: Any, axis: int) -> Any:
        """Return the lower and upper bounds, shaped to broadcast along `axis` of `array`."""
        return fresh_copy(self._ends).astype(array.dtype).reshape(2, -1, *[1] * (-1 - axis))


class Curved(Space):
    """The base class of curved surfaces.

    A move is first projected on the tangent plane, and its end point is then projected on the
    surface.
    """

    @abc.abstractmethod
    def level(self, point: Any) -> Any:
        """Evaluate, at one point (d,), the function whose zero set is the surface."""

    @abc.abstractmethod
    def normals(self, x: Any) -> Batch:
        """Return vectors normal to the surface at the positions x. They need not have length 1."""

    def allowed(self, x: Batch, move: Batch) -> Batch:
        normal = self.normals(x)
        tangent = move - normal * _dot(normal, move) / _dot(normal, normal)
        return self.placed(x + tangent) - x

    def check(self, dimension: int) -> None:
        if dimension < 2:
            raise ValueError("a surface needs particles with at least 2 coordinates")


class Sphere(Curved):
    """The sphere about the origin, or in two dimensions the circle.

    Args:
        radius: the sphere's radius.
    """

    name = "sphere"

    radius: float

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = checks.number("radius", radius, "positive")

    def level(self, point: Any) -> Any:
        return (point**2).sum() - self.radius**2

    def normals(self, x: Any) -> Batch:
        # Normals of about unit length keep derivatives from overflowing in SI units.
        return x / self.radius

    def placed(self, x: Any) -> Any:
        normal = self.normals(x)
        return x * (1 / _dot(normal, normal) ** 0.5)


class Surface(Curved):
    """An implicit surface: the points at which a function is zero.

    Args:
        level: a smooth JAX function from one point (d,) to a scalar, whose gradient does not vanish
            on the surface.
    """

    _held: ByIdentity = eqx.field(static=True)

    def __init__(self, level: Callable[[Any], Any]) -> None:
        if not callable(level):
            raise TypeError("level must be a function from one point (d,) to a scalar")
        self._held = ByIdentity(level)

    def level(self, point: Any) -> Any:
        return call_on_copies(self._held.value, point)

    def normals(self, x: Any) -> Batch:
        return self._levels_and_normals(x)[1]

    def placed(self, x: Any) -> Any:
        for _ in range(_NEWTON_STEPS):
            levels, normal = self._levels_and_normals(x)
            x = x - normal * levels[:, None] / _dot(normal, normal)
        return x

    def check(self, dimension: int) -> None:
        super().check(dimension)
        if getattr(traced_result(self._held.value, (dimension,)), "shape", None) != ():
            raise ValueError("level must return a scalar for one point (d,)")

    def _levels_and_normals(self, x: Batch) -> tuple[Array, Batch]:
        """Return the value (N, B) and the gradient (N, d, B) of `level` at each particle."""
        levels, normals = jax.vmap(jax.vmap(jax.value_and_grad(self.level), -1, -1))(jnp.asarray(x))
        return levels.astype(normals.dtype), normals


def periods_of(space: Space, dimension: int) -> Any:
    """Return the period of each axis, (d,), with 0 for an axis that does not wrap."""
    return space._ends[1] - space._ends[0] if isinstance(space, Periodic) else np.zeros(dimension)


def _dot(a: Batch, b: Batch) -> Array:
    """Return the dot product over the coordinates of two batches, (N, 1, B)."""
    return short_sum(a * b, 1)[:, None] if isinstance(a, jax.Array) else (a * b).sum(1)[:, None]
