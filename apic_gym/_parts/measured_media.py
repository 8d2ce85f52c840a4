"""Flows and mobilities from grids of measurements, interpolated as measured landscapes are."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.formulas import Role
from apic_gym._core.part import Part, PartContext
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions
from apic_gym._parts.flow_grids import load_flow_grids
from apic_gym._parts.flows import Flow
from apic_gym._parts.measured import MeasuredLandscape

Source = ArrayLike | Sequence[Any] | str | os.PathLike[str]


class MeasuredFlow(Flow):
    """A flow given by cubic splines through a grid of velocities, on the first 1 to 3 coordinates.

    Beyond an edge that is not periodic, the flow levels off within two grid steps.

    Args:
        velocities: a grid for each component, laid out as a `MeasuredLandscape`'s heights are. Or
            the path of such an array as `.npy`, or of a table with the columns x, y, u, v, in a
            format that docs/grids.md lists.
        bounds, periodic, sheet: as for a `MeasuredLandscape`.
        columns: which columns of a table to read: the coordinates, then the components, and
            optionally a column that flags invalid vectors, by name or by number from 1.
        missing: a number or a list of numbers that mark missing vectors. Vectors that are NaN or
            that the file flags as invalid are always missing.
        fill: how to replace missing vectors, "interpolate" or "zero". If it is left out, they are
            interpolated with a warning.
    """

    name = "measured-flow"

    _components: tuple[MeasuredLandscape, ...]

    def __init__(
        self,
        velocities: Source,
        bounds: ArrayLike | Sequence[Any] | None = None,
        periodic: bool | Sequence[bool] | None = None,
        columns: Sequence[str | int] | None = None,
        missing: ArrayLike | None = None,
        fill: str | None = None,
        sheet: str | None = None,
    ) -> None:
        """Load the velocities, fill in missing vectors, and fit a spline to each component."""
        grids = load_flow_grids(velocities, bounds, periodic, columns, missing, fill, sheet)
        # `MeasuredLandscape` serves here only as a spline interpolator, whose "heights" are one
        # velocity component. It normally adds a rising wall outside its grid to confine particles.
        # That would make the velocity grow without bound there, so `wall=0.0` turns it off.
        self._components = tuple(
            MeasuredLandscape(grid.heights, grid.bounds, grid.periodic, wall=0.0) for grid in grids
        )

    @property
    def velocities(self) -> np.ndarray:
        """The velocities at the grid points, with the component as the first index."""
        return np.stack([component.heights for component in self._components])

    @property
    def bounds(self) -> np.ndarray:
        """The first and the last coordinate of the grid on each axis, (d, 2)."""
        return self._components[0].bounds

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis of the grid is periodic."""
        return self._components[0].periodic

    def _velocities(self, x: Batch) -> Mapping[int, Any]:
        coordinates = x[:, : len(self._components)]
        return {
            axis: each._heights_and_slopes(coordinates)[0]
            for axis, each in enumerate(self._components)
        }

    def _bind(self, setting: PartContext) -> Part:
        """Check the flow against the task, and pass the task's box to each component's spline."""
        self._check_dimension(len(self._components), setting)
        super()._bind(setting)
        restricted = _restrict_to_axes(setting, tuple(range(len(self._components))))
        return self._with(_components=tuple(each._bind(restricted) for each in self._components))


class MeasuredMobility(Part):
    """A position-dependent mobility from a grid, which is the same for all axes of a particle.

    The spline interpolates the logarithm of the values, so the mobility stays positive. Beyond an
    edge that is not periodic, the mobility levels off within two grid steps.

    Args:
        values: an array or a path, as for a `MeasuredLandscape`'s heights.
        bounds, periodic, columns: as for a `MeasuredLandscape`.
        along: the particle coordinates that the grid's axes stand for, counted from 0. By default,
            the first ones.
    """

    name = "measured-mobility"
    _role: ClassVar[Role] = "mobility"

    values: np.ndarray
    along: tuple[int, ...] = eqx.field(static=True)
    _logarithm: MeasuredLandscape

    def __init__(
        self,
        values: Source,
        bounds: ArrayLike | Sequence[Any] | None = None,
        periodic: bool | Sequence[bool] | None = None,
        along: ArrayLike | None = None,
        columns: str | int | Sequence[str | int] | None = None,
    ) -> None:
        """Load the values, check that they are positive, and fit a spline to their logarithm."""
        # `MeasuredLandscape` serves here only to read and to interpolate a grid of "heights".
        grid = MeasuredLandscape(values, bounds, periodic, columns=columns)
        if not grid.heights.min() > 0:
            raise ValueError(
                f"a mobility must be positive, but is {grid.heights.min():g} somewhere"
            )
        dimension = grid.heights.ndim
        self.values = grid.heights
        checks.number("values", self.values.min(), "positive")
        self.along = checks.indices("along", range(dimension) if along is None else along)
        if len(self.along) != dimension:
            raise ValueError(f"along names {len(self.along)} axes, but the grid has {dimension}")
        # The logarithm must level off outside the grid, so turn off the landscape's rising wall.
        self._logarithm = MeasuredLandscape(
            np.log(self.values), grid.bounds, grid.periodic, wall=0.0
        )

    @property
    def bounds(self) -> np.ndarray:
        """The first and the last coordinate of the grid on each of its axes."""
        return self._logarithm.bounds

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis of the grid is periodic."""
        return self._logarithm.periodic

    def __call__(self, x: Positions) -> Array:
        return MeasuredMobility._values(self, jnp.asarray(x, float)[..., None])[..., 0]

    def _values(self, x: Batch) -> Batch:
        logarithm, _ = self._logarithm._heights_and_slopes(x[:, np.array(self.along)])
        return jnp.broadcast_to(jnp.exp(logarithm)[:, None], x.shape)

    def _diagonal_derivatives(self, x: Batch) -> Batch:
        """Return ∂μ_ia/∂x_ia for each particle i and axis a, as μ times the slope of log μ."""
        logarithm, slopes = self._logarithm._heights_and_slopes(x[:, np.array(self.along)])
        by_axis = dict(zip(self.along, slopes, strict=True))
        zeros = jnp.zeros_like(logarithm)
        rows = [by_axis.get(axis, zeros) for axis in range(x.shape[1])]
        return jnp.exp(logarithm)[:, None] * jnp.stack(rows, 1)

    def traits(self) -> Traits:
        return Traits(math.inf, sparse=True)

    def _bind(self, setting: PartContext) -> Part:
        """Check the mobility against the task, and pass the task's box to its spline."""
        checks.indices_in_range("along", self.along, setting.shape[1])
        super()._bind(setting)
        return self._with(_logarithm=self._logarithm._bind(_restrict_to_axes(setting, self.along)))


def _restrict_to_axes(setting: PartContext, axes: tuple[int, ...]) -> PartContext:
    """Return the context in which to check a `MeasuredLandscape` that serves as an interpolator.

    The task's start and space are cut down to `axes`. The role is set to a landscape's own, because
    a landscape would refuse the role of a flow or a mobility.
    """
    centre = setting.centre[:, np.array(axes)]
    space = setting.space.along(axes)
    return setting._replace(role=MeasuredLandscape._role, centre=centre, space=space)
