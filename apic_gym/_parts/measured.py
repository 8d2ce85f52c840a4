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
from apic_gym._core.part import PartContext
from apic_gym._core.traits import Landmarks, Traits, concatenate_landmarks
from apic_gym._core.types import Batch, Positions, Scalar, Values
from apic_gym._parts import spline
from apic_gym._parts.box_aware import BoxAwarePart
from apic_gym._parts.extrema import find_extrema
from apic_gym._parts.height_grids import load_height_grid
from apic_gym._xla.precision import fresh_copy

# The length scale of the wall around the grid, as a fraction of the grid's width.
_WALL_WIDTH = 0.1


class MeasuredLandscape(BoxAwarePart):
    """A landscape Σ_i h(x_i), where h is the cubic spline through a grid in 1 to 3 dimensions.

    The Hessian is continuous everywhere. Beyond an edge that is not periodic, the spline levels off
    within two grid steps, and a soft wall adds `wall` · R · s³/(1 + s²). R is the range of the
    heights, and s is the distance outside, in tenths of the grid's width.

    Args:
        heights: an array indexed [x], [y, x] or [z, y, x], as `numpy.meshgrid` lays out two axes.
            Or the path of a file, in a format that docs/grids.md lists.
        bounds: the first and the last coordinate on each axis, as in [[x₀, x₁], [y₀, y₁]]; on a
            periodic axis, one whole period. Not needed for a file that contains coordinates.
        periodic: one flag, or one for each axis. PLUMED and Colvars files state their own.
        wall: the strength of the wall. With 0, the landscape is flat outside the grid.
        ceiling: the height given to infinite cells, and a cap on all others. By default, the
            highest finite height.
        smoothing: the standard deviation, in grid steps, of a Gaussian blur for noisy heights.
        columns: which columns of a table to read: the coordinates and then the height, or the
            height alone, by name or by number from 1. Give "matrix" if all columns hold heights.
            For a MATLAB file, give the names of the variables.
        missing: a number, NaN or a list of them, marking cells that the measurement never reached.
        sheet: the sheet to read from a workbook in which several sheets hold numbers.
    """

    name = "measured-landscape"

    heights: np.ndarray
    bounds: np.ndarray
    periodic: tuple[bool, ...] = eqx.field(static=True)
    wall: float
    _coefficients: np.ndarray
    # The spline is fitted to the heights minus this minimum. A large common offset would otherwise
    # use up the digits of single precision.
    _lowest: float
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
        """Load and validate the heights, and fit the spline. The class describes the arguments."""
        self.wall = checks.number("wall", wall, "non-negative")
        grid = load_height_grid(
            heights, bounds, periodic, ceiling, smoothing, columns, missing, sheet
        )
        self.heights = grid.heights
        self.bounds = grid.bounds
        self.periodic = grid.periodic
        self._lowest = float(self.heights.min())
        self._range = float(np.ptp(self.heights))
        self._coefficients = spline.fit(self.heights.T - self._lowest, self.periodic)

    def __call__(self, x: Positions) -> Scalar:
        return self._heights_and_slopes(jnp.asarray(x)[..., None])[0].sum()

    def _values(self, x: Batch) -> Values:
        return self._heights_and_slopes(x)[0].sum(0)

    def _gradients(self, x: Batch) -> Batch:
        return jnp.stack(self._heights_and_slopes(x)[1], 1).astype(x.dtype)

    def _heights_and_slopes(
        self, x: Batch
    ) -> tuple[Float[Array, "N B"], list[Float[Array, "N B"]]]:
        """Return the landscape's height at each particle, and its slope along each axis.

        x (N, d, B) holds B configurations of N particles in d dimensions. Outside the grid, each
        axis that is not periodic adds a soft wall, proportional to s³/(1 + s²) at the scaled
        distance s from the edge.
        """
        bounds, coefficients = fresh_copy(self.bounds), fresh_copy(self._coefficients)
        widths = bounds[:, 1] - bounds[:, 0]
        steps = [n - 1 for n in self.heights.shape[::-1]]
        if self._box is not None:  # Use each particle's periodic image nearest to the grid.
            middle = bounds.mean(1, keepdims=True)
            x = middle + self._box.nearest(x - middle)
        # Convert the positions to fractions of the grid's width, and then to grid steps.
        fractions = [(x[:, i] - bounds[i, 0]) / widths[i] for i in range(len(steps))]
        fractions = [
            f - jnp.floor(f) if p else f for f, p in zip(fractions, self.periodic, strict=True)
        ]
        in_steps = [f * n for f, n in zip(fractions, steps, strict=True)]
        height, slopes = spline.evaluate(coefficients, in_steps)
        for i, wraps in enumerate(self.periodic):
            slopes[i] *= steps[i] / widths[i]
            if not wraps:
                s = (fractions[i] - jnp.clip(fractions[i], 0, 1)) / _WALL_WIDTH
                rise = s**2 / (1 + s**2)
                strength = self.wall * self._range
                height += strength * jnp.abs(s) * rise
                slopes[i] += (
                    strength / (_WALL_WIDTH * widths[i]) * jnp.sign(s) * rise * (3 - 2 * rise)
                )
        return height + self._lowest, slopes

    def traits(self) -> Traits:
        return Traits(math.inf if self._range else 0, landscape=True, sparse=True)

    def landmarks(self, near: np.ndarray) -> Landmarks:
        """Return the centres, heights and widths of the grid's main wells and hills.

        Along a periodic axis each is listed three times: its image nearest to the point `near`, and
        the images one period to either side.
        """
        found = find_extrema(self.heights.T, self.bounds, self.periodic)
        periods = np.ptp(self.bounds, axis=1)
        nearest = found.points + self.periodic * periods * np.rint((near - found.points) / periods)
        shifts = itertools.product(*((-1, 0, 1) if wraps else (0,) for wraps in self.periodic))
        images = (found._replace(points=nearest + periods * shift) for shift in shifts)
        return concatenate_landmarks(images, len(near))

    def _check(self, setting: PartContext) -> None:
        if len(self.periodic) != setting.shape[1]:
            raise ValueError(
                f"the measured landscape has {len(self.periodic)} dimensions, but the particles "
                f"in start have {setting.shape[1]}"
            )
