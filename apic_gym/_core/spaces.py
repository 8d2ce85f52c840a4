"""Where particles live: in flat space, in a periodic box, or on a surface.

Arrays have their coordinates on the last axis but one, as batches do, unless `axis` says otherwise.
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
from apic_gym._core.types import Batch
from apic_gym._xla.kernels import ByIdentity
from apic_gym._xla.precision import call_on_copies, namespace, own_copy
from apic_gym._xla.vectors import short_sum

# A tangent step misses the surface by its square, and each of Newton's steps squares that again.
_NEWTON_STEPS = 4


class Space(eqx.Module):
    """Flat space without bounds, and the base of the others."""

    name: ClassVar[str] = ""  # Its `type` in a task file.

    def allowed(self, x: Batch, move: Batch) -> Batch:
        """What becomes of a move from x."""
        return move

    def wrapped(self, x: Any, axis: int = -2) -> Any:
        """Positions, brought back into the box."""
        return x

    def placed(self, x: Any) -> Any:
        """The points of the space that stand for x."""
        return self.wrapped(x)

    def nearest(self, offsets: Any, axis: int = -2) -> Any:
        """Offsets, to the nearest image."""
        return offsets

    def along(self, axes: Sequence[int]) -> "Space":
        """As a part sees it that acts on these coordinates."""
        return FLAT

    def check(self, dimension: int) -> None:
        """Check it against the particles."""


FLAT = Space()


class Periodic(Space):
    """A box in which positions wrap. Built-in parts use the nearest image.

    Args:
        bounds: `[low, high]` for each axis, or None for one that does not wrap.
    """

    name = "periodic"

    _ends: np.ndarray  # (2, d). They coincide on an axis that does not wrap.

    def __init__(self, bounds: Sequence[Any]) -> None:
        wanted = "bounds must be [low, high] or None for each axis, as in [[0, 1], None]"
        try:
            rows = [None if row is None or not len(row) else list(row) for row in bounds]
        except TypeError:
            raise ValueError(wanted) from None
        if not rows or any(row and len(row) != 2 for row in rows):
            raise ValueError(wanted)
        self._ends = checks.array("bounds", [row or [0, 0] for row in rows], (2,)).T
        for row in (row for row in rows if row and not row[0] < row[1]):
            raise ValueError(f"bounds must have low below high, but have {row}")

    @property
    def bounds(self) -> list[list[float] | None]:
        """As they were given."""
        return [[low, high] if low < high else None for low, high in self._ends.T.tolist()]

    def wrapped(self, x: Any, axis: int = -2) -> Any:
        xp, (low, high) = namespace(x, self._ends), self._against(x, axis)
        inside = x - (high - low) * xp.floor((x - low) * _inverse(high - low))
        # Rounding may leave a position on the upper end, or just below the lower one.
        return xp.where((low < high) & ((inside < low) | (inside >= high)), low, inside)

    def nearest(self, offsets: Any, axis: int = -2) -> Any:
        xp, (low, high) = namespace(offsets, self._ends), self._against(offsets, axis)
        return offsets - (high - low) * xp.rint(offsets * _inverse(high - low))

    def along(self, axes: Sequence[int]) -> Space:
        return eqx.tree_at(lambda box: box._ends, self, self._ends[:, np.asarray(axes)])

    def check(self, dimension: int) -> None:
        if self._ends.shape[1] != dimension:
            raise ValueError(
                f"bounds has {self._ends.shape[1]} axes, but the particles have {dimension}: "
                "give [low, high] or None for each"
            )

    def _against(self, array: Any, axis: int) -> Any:
        """The two ends, shaped to broadcast against an array."""
        return own_copy(self._ends).astype(array.dtype).reshape(2, -1, *[1] * (-1 - axis))


class Curved(Space):
    """A surface. A move is projected on the tangent plane, and its end on the surface."""

    @abc.abstractmethod
    def level(self, point: Any) -> Any:
        """A function of one point (d,) that is zero on the surface."""

    @abc.abstractmethod
    def normals(self, x: Any) -> Batch:
        """Of any length."""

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
        radius: its radius.
    """

    name = "sphere"

    radius: float

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = checks.number("radius", radius, "positive")

    def level(self, point: Any) -> Any:
        return (point**2).sum() - self.radius**2

    def normals(self, x: Any) -> Batch:
        return x / self.radius  # Of order 1, or else derivatives would overflow in SI units.

    def placed(self, x: Any) -> Any:
        normal = self.normals(x)
        return x * (1 / _dot(normal, normal) ** 0.5)


class Surface(Curved):
    """The points at which a function is zero.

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
        levels, normals = jax.vmap(jax.vmap(jax.value_and_grad(self.level), -1, -1))(jnp.asarray(x))
        return levels.astype(normals.dtype), normals


def periods_of(space: Space, dimension: int) -> Any:
    """The period of each axis, or 0 where it does not wrap."""
    return space._ends[1] - space._ends[0] if isinstance(space, Periodic) else np.zeros(dimension)


def _inverse(periods: Any) -> Any:
    """1/periods, and 0 for an axis that has none."""
    return (periods > 0) / (periods + (periods == 0))


def _dot(a: Batch, b: Batch) -> Array:
    return short_sum(a * b, 1)[:, None] if isinstance(a, jax.Array) else (a * b).sum(1)[:, None]
