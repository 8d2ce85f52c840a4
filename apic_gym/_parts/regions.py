"""Regions to stop in. Each holds once all particles are inside, and a sum once any term does."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.formulas import Role
from apic_gym._core.part import Setting
from apic_gym._core.spaces import periods_of
from apic_gym._core.traits import Landmarks, Mark, Traits
from apic_gym._core.types import Batch, Positions, Values
from apic_gym._parts.placed import Placed
from apic_gym._xla.precision import namespace, own_copy


class Region(Placed):
    """Its landmarks are points inside it."""

    _role: ClassVar[Role] = "stop"

    @abc.abstractmethod
    def _shortfalls(self, x: Any) -> Any:
        """How far each particle of a batch is from the region, (N, B). At most 0 inside."""

    def __call__(self, x: Positions) -> Any:
        return (self._shortfalls(namespace(x).asarray(x)[..., None]) <= 0).all()

    def _values(self, x: Batch) -> Values:
        return (self._shortfalls(x) <= 0).all(0).astype(x.dtype)

    def _distances(self, x: Batch) -> Values:
        return (self._shortfalls(x).clip(0) ** 2).mean(0) ** 0.5

    def traits(self) -> Traits:
        return Traits(np.inf, sparse=True)

    @property
    def _runs_in_numpy(self) -> bool:
        return True


class Ball(Region):
    """|x_i − c| ≤ R.

    Args:
        centre: c, one point for all particles or one for each.
        radius: R.
        outside: whether to stop on leaving the ball, and not on entering it.
    """

    name = "ball"

    centre: np.ndarray
    radius: float
    outside: bool = eqx.field(static=True)

    def __init__(self, centre: ArrayLike, radius: float, outside: bool = False) -> None:
        self.centre = checks.array("centre", centre, (0, 1, 2))
        self.radius = checks.number("radius", radius, "positive")
        if not isinstance(outside, bool | np.bool_):
            raise ValueError("outside must be true or false")
        self.outside = bool(outside)

    def _shortfalls(self, x: Any) -> Any:
        offsets = self._space.nearest(x - own_copy(self.centre)[..., None])
        beyond = (offsets**2).sum(1) ** 0.5 - self.radius
        return -beyond if self.outside else beyond

    def landmarks(self, near: np.ndarray) -> Landmarks:
        points = self.centre + np.zeros((1, len(near)))
        if not self.outside:
            return _inside(points, self.radius)
        periods = periods_of(self._space, len(near))
        if periods.all():  # Of the box, only what lies around the farthest point may be outside.
            depth = float(np.linalg.norm(periods / 2)) - self.radius
            return _inside(points + periods / 2, depth)
        open_axes = np.eye(len(near))[periods == 0]
        directions = np.vstack([open_axes, -open_axes])
        return _inside(points[0] + 1.5 * self.radius * directions, self.radius)

    def _marks(self, dimension: int) -> list[Mark]:
        centres = np.unique(self.centre + np.zeros((1, dimension)), axis=0)
        return [Mark("circle", centre[None], self.radius) for centre in centres]

    def _check(self, setting: Setting) -> None:
        checks.fits("the centre of Ball", self.centre, setting.shape)


class HalfSpace(Region):
    """n·x_i ≥ h.

    Args:
        normal: n, which points into the region.
        offset: h.
    """

    name = "half-space"

    normal: np.ndarray
    offset: float

    def __init__(self, normal: ArrayLike, offset: float = 0.0) -> None:
        self.normal = checks.array("normal", normal, (1,))
        self.offset = checks.number("offset", offset)
        if isinstance(self.normal, np.ndarray) and not self.normal.any():
            raise ValueError("normal is zero: give the direction that points into the region")

    def _shortfalls(self, x: Any) -> Any:
        normal = own_copy(self.normal)
        return (self.offset - (normal[:, None] * x).sum(1)) / (normal**2).sum() ** 0.5

    def landmarks(self, near: np.ndarray) -> Landmarks:
        direction = self.normal / np.linalg.norm(self.normal)
        if self._box is not None:
            ends = np.array([pair or [np.nan] * 2 for pair in self._box.bounds]).T
            is_cut = ~np.isnan(ends[0]) & (direction != 0)
            # Positions wrap, so the seam cuts the region. It is deepest in this corner of the box.
            near = np.where(is_cut, np.where(direction > 0, ends[1], ends[0]), near)
            depth = -self._shortfalls(near[None, :, None]).item()
            if is_cut.any() and (depth > 0 or not direction[~is_cut].any()):
                inset = depth / (2 * np.abs(direction[is_cut]).sum())
                return _inside((near - inset * is_cut * np.sign(direction))[None], inset)
            direction = np.where(is_cut, 0, direction) / np.sum(direction[~is_cut] ** 2)
        distance = abs(self._shortfalls(near[None, :, None]).item())
        return _inside((near + 1.1 * distance * direction)[None], 0.1 * distance)

    def _check(self, setting: Setting) -> None:
        checks.fits("the normal of HalfSpace", self.normal, setting.shape)


def _inside(points: np.ndarray, depth: float) -> Landmarks:
    """Landmarks at points that lie `depth` inside a region. There are none if it is empty."""
    points = points if depth > 0 else points[:0]
    return Landmarks(points, np.array(-1.0), np.array(depth))
