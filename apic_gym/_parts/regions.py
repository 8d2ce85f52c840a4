"""Regions to stop in. Each holds once all particles are inside, and a sum once any term does."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.formulas import Role
from apic_gym._core.part import Setting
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
        if self.outside:  # Well outside, along each axis.
            axes = np.vstack([np.eye(len(near)), -np.eye(len(near))])
            points = points[0] + 1.5 * self.radius * axes
        return Landmarks(points, np.array(-1.0), np.array(self.radius))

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
        distance = abs(self._shortfalls(near[None, :, None]).item())
        inside = near + 1.1 * distance * self.normal / np.linalg.norm(self.normal)
        return Landmarks(inside[None], np.array(-1.0), np.array(0.1 * distance))

    def _check(self, setting: Setting) -> None:
        checks.fits("the normal of HalfSpace", self.normal, setting.shape)
