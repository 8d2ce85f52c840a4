"""Stopping regions. An episode ends once all particles are inside the region.

A sum of regions ends the episode once any one of them contains all particles.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.formulas import Role
from apic_gym._core.part import PartContext
from apic_gym._core.spaces import periods_of
from apic_gym._core.traits import Landmarks, Traits
from apic_gym._core.types import Batch, Positions, Values
from apic_gym._parts.box_aware import BoxAwarePart
from apic_gym._xla.precision import array_module, fresh_copy


class Region(BoxAwarePart):
    """The base class of stopping regions. An episode ends once all particles are inside one.

    A region's `landmarks` method returns points inside the region, as hints for the solver that
    computes the optimal cost.
    """

    _role: ClassVar[Role] = "stop"

    @abc.abstractmethod
    def _signed_distances(self, x: Any) -> Any:
        """Return each particle's distance from the region, (N, B), which is at most 0 inside."""

    def __call__(self, x: Positions) -> Any:
        return (self._signed_distances(array_module(x).asarray(x)[..., None]) <= 0).all()

    def _values(self, x: Batch) -> Values:
        return (self._signed_distances(x) <= 0).all(0).astype(x.dtype)

    def _distances(self, x: Batch) -> Values:
        """Return the root mean square distance of the particles from the region, (B,)."""
        return (self._signed_distances(x).clip(0) ** 2).mean(0) ** 0.5

    def traits(self) -> Traits:
        return Traits(np.inf, sparse=True)


class Ball(Region):
    """A stopping region in the shape of a ball: |x_i − c| ≤ R.

    Args:
        centre: c, one point for all particles or one for each.
        radius: R.
        outside: whether to stop on leaving the ball instead of on entering it.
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

    def _signed_distances(self, x: Any) -> Any:
        offsets = self._space.nearest(x - fresh_copy(self.centre)[..., None])
        beyond = (offsets**2).sum(1) ** 0.5 - self.radius
        return -beyond if self.outside else beyond

    def landmarks(self, near: np.ndarray) -> Landmarks:
        """Return points inside the region, so that the optimal-cost solver cannot overlook it.

        These are the centres or, if the region is the ball's outside, points beyond the radius. Of
        the point `near` (d,), only the dimension is used.
        """
        points = self.centre + np.zeros((1, len(near)))
        if not self.outside:
            return _interior_landmarks(points, self.radius)
        periods = periods_of(self._space, len(near))
        if periods.all():
            # The ball may cover most of the box, so use the point farthest from its centre.
            depth = float(np.linalg.norm(periods / 2)) - self.radius
            return _interior_landmarks(points + periods / 2, depth)
        open_axes = np.eye(len(near))[periods == 0]
        directions = np.vstack([open_axes, -open_axes])
        return _interior_landmarks(points[0] + 1.5 * self.radius * directions, self.radius)

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("the centre of Ball", self.centre, setting.shape)


class HalfSpace(Region):
    """A stopping region on one side of a plane: n·x_i ≥ h.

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

    def _signed_distances(self, x: Any) -> Any:
        normal = fresh_copy(self.normal)
        return (self.offset - (normal[:, None] * x).sum(1)) / (normal**2).sum() ** 0.5

    def landmarks(self, near: np.ndarray) -> Landmarks:
        """Return a point inside the region, so that the optimal-cost solver cannot overlook it.

        In flat space the point is found by moving from the point `near` (d,) along the normal, to a
        little beyond the plane. In a periodic box the point must also lie within the box. No point
        is returned if the region misses the box, or if the search starts exactly on the plane.
        """
        direction = self.normal / np.linalg.norm(self.normal)
        if self._box is not None:
            ends = np.array([pair or [np.nan] * 2 for pair in self._box.bounds]).T
            is_bounded = ~np.isnan(ends[0]) & (direction != 0)
            # Positions wrap, so the region ends at the box's boundary. Move to the corner of the
            # box that lies deepest in the region, and then step back from that boundary.
            near = np.where(is_bounded, np.where(direction > 0, ends[1], ends[0]), near)
            depth = -self._signed_distances(near[None, :, None]).item()
            if is_bounded.any() and (depth > 0 or not direction[~is_bounded].any()):
                inset = depth / (2 * np.abs(direction[is_bounded]).sum())
                point = near - inset * is_bounded * np.sign(direction)
                return _interior_landmarks(point[None], inset)
            # The corner is outside the region, so continue along the axes that do not wrap.
            direction = np.where(is_bounded, 0, direction) / np.sum(direction[~is_bounded] ** 2)
        distance = abs(self._signed_distances(near[None, :, None]).item())
        return _interior_landmarks((near + 1.1 * distance * direction)[None], 0.1 * distance)

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("the normal of HalfSpace", self.normal, setting.shape)


def _interior_landmarks(points: np.ndarray, depth: float) -> Landmarks:
    """Return landmarks at `points`, which lie `depth` inside a region, or none if `depth` ≤ 0."""
    points = points if depth > 0 else points[:0]
    # A landmark describes a well or a hill, so each point is given as a well of width `depth`.
    return Landmarks(points, np.array(-1.0), np.array(depth))
