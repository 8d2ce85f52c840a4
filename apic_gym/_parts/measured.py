"""Landscapes from grids of measured heights."""

import itertools
import math
import os
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Setting
from apic_gym._core.traits import Landmarks, Traits, joined
from apic_gym._core.types import Batch, Positions, Scalar, Values
from apic_gym._parts import spline
from apic_gym._parts.extrema import extrema
from apic_gym._parts.placed import Placed
from apic_gym._parts.survey import surveyed
from apic_gym._xla.precision import own_copy

_WALL_WIDTH = 0.1  # As a fraction of the grid's width.


class MeasuredLandscape(Placed):
    """Σ_i h(x_i), where h is the cubic spline through a grid of heights in 1 to 3 dimensions.

    Its Hessian is continuous everywhere. Beyond an edge that is not periodic, the spline levels off
    within two steps, and a soft wall adds `wall` · R · s³/(1 + s²). R is the range of the heights,
    and s is the distance outside, in tenths of the grid's width.

    Args:
        heights: an array indexed [x], [y, x] or [z, y, x], as `numpy.meshgrid` lays out two axes.
            Or the path of a file, in a format that docs/grids.md lists.
        bounds: the first and the last coordinate on each axis, as in [[x₀, x₁], [y₀, y₁]]; on a
            periodic axis, one whole period. A file with coordinates needs none.
        periodic: one flag, or one for each axis. PLUMED and Colvars files say so themselves.
        wall: the strength of the wall. With 0, the land outside is level.
        ceiling: the height of infinite cells, and a cap on all others. By default, the highest
            finite height.
        smoothing: the standard deviation, in grid steps, of a Gaussian blur for noisy heights.
        columns: of a table, the coordinates and then the height, or the height alone, by name or by
            number from 1. "matrix" if all hold heights. In a MATLAB file, the variables.
        missing: a number, NaN or a list of those, which mark cells that were never reached.
        sheet: of a workbook in which several hold numbers.
    """

    name = "measured-landscape"
    _file_argument = "heights"

    heights: np.ndarray
    bounds: np.ndarray
    periodic: tuple[bool, ...] = eqx.field(static=True)
    wall: float
    _coefficients: np.ndarray
    _lowest: float  # Kept apart, or a large offset would use up the digits of single precision.
    _range: float

    def __init__(
        self,
        heights: ArrayLike | Sequence[Any] | str | os.PathLike[str],
        bounds: ArrayLike | Sequence[Any] | None = None,
        periodic: bool | Sequence[bool] | None = None,
        wall: float = 1.0,
        ceiling: float | None = None,
        smoothing: float = 0.0,
        columns: str | int | Sequence[str | int] | None = None,
        missing: ArrayLike | None = None,
        sheet: str | None = None,
    ) -> None:
        self.wall = checks.number("wall", wall, "non-negative")
        found = surveyed(heights, bounds, periodic, ceiling, smoothing, columns, missing, sheet)
        self.heights, self.bounds, self.periodic = found.heights, found.bounds, found.periodic
        self._lowest, self._range = float(self.heights.min()), float(np.ptp(self.heights))
        self._coefficients = spline.fit(self.heights.T - self._lowest, self.periodic)

    def __call__(self, x: Positions) -> Scalar:
        return self._surface(jnp.asarray(x)[..., None])[0].sum()

    def _values(self, x: Batch) -> Values:
        return self._surface(x)[0].sum(0)

    def _gradients(self, x: Batch) -> Batch:
        return jnp.stack(self._surface(x)[1], 1).astype(x.dtype)

    def _surface(self, x: Batch) -> tuple[Float[Array, "N B"], list[Float[Array, "N B"]]]:
        """Each particle's height, and its slope along each axis."""
        bounds, coefficients = own_copy(self.bounds), own_copy(self._coefficients)
        widths, steps = bounds[:, 1] - bounds[:, 0], [n - 1 for n in self.heights.shape[::-1]]
        if self._box is not None:  # The image of the grid that is nearest.
            middle = bounds.mean(1, keepdims=True)
            x = middle + self._box.nearest(x - middle)
        across = [(x[:, i] - bounds[i, 0]) / widths[i] for i in range(len(steps))]
        across = [a - jnp.floor(a) if p else a for a, p in zip(across, self.periodic, strict=True)]
        t = [a * n for a, n in zip(across, steps, strict=True)]
        height, slopes = spline.evaluate(coefficients, t)
        for i, wraps in enumerate(self.periodic):
            slopes[i] *= steps[i] / widths[i]
            if not wraps:
                s = (across[i] - jnp.clip(across[i], 0, 1)) / _WALL_WIDTH
                rise, strength = s**2 / (1 + s**2), self.wall * self._range
                height += strength * jnp.abs(s) * rise
                slopes[i] += (
                    strength / (_WALL_WIDTH * widths[i]) * jnp.sign(s) * rise * (3 - 2 * rise)
                )
        return height + self._lowest, slopes

    def traits(self) -> Traits:
        return Traits(math.inf if self._range else 0, landscape=True, sparse=True)

    def _extent(self) -> np.ndarray:
        return np.asarray(self.bounds)

    def landmarks(self, near: np.ndarray) -> Landmarks:
        found = extrema(self.heights.T, self.bounds, self.periodic)
        periods = np.ptp(self.bounds, axis=1)
        nearest = found.points + self.periodic * periods * np.rint((near - found.points) / periods)
        shifts = itertools.product(*((-1, 0, 1) if wraps else (0,) for wraps in self.periodic))
        images = (found._replace(points=nearest + periods * shift) for shift in shifts)
        return joined(images, len(near))

    def _check(self, setting: Setting) -> None:
        if len(self.periodic) != setting.shape[1]:
            raise ValueError(
                f"the measured landscape has {len(self.periodic)} dimensions, but the particles "
                f"in start have {setting.shape[1]}"
            )
