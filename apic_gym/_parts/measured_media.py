"""Flows and mobilities from grids of measurements, through the splines of measured landscapes."""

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
from apic_gym._core.part import Part, Setting
from apic_gym._core.traits import Traits
from apic_gym._core.types import Batch, Positions
from apic_gym._parts.flow_survey import surveyed_flow
from apic_gym._parts.flows import Flow
from apic_gym._parts.measured import MeasuredLandscape

Source = ArrayLike | Sequence[Any] | str | os.PathLike[str]


class MeasuredFlow(Flow):
    """The cubic splines through a grid of velocities, on the first 1 to 3 coordinates.

    Beyond an edge that is not periodic, the flow is that at the edge.

    Args:
        velocities: a grid for each component, laid out as a `MeasuredLandscape`'s heights are. Or
            the path of such an array as `.npy`, or of a table with the columns x, y, u, v, in a
            format that docs/grids.md lists.
        bounds, periodic, sheet: as for a `MeasuredLandscape`.
        columns: of a table, the coordinates, then the components, and optionally a column that
            flags invalid vectors, by name or by number from 1.
        missing: a number or a list of numbers, which mark missing vectors. Vectors that are NaN or
            that the file flags as invalid are always missing.
        fill: "interpolate" or "zero", for the missing vectors. If it is left out, they are
            interpolated with a warning.
    """

    name = "measured-flow"
    _file_argument = "velocities"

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
        surveys = surveyed_flow(velocities, bounds, periodic, columns, missing, fill, sheet)
        self._components = tuple(MeasuredLandscape(*each[:3], wall=0.0) for each in surveys)

    @property
    def velocities(self) -> np.ndarray:
        """On the grid."""
        return np.stack([component.heights for component in self._components])

    @property
    def bounds(self) -> np.ndarray:
        """Of the grid."""
        return self._components[0].bounds

    @property
    def periodic(self) -> tuple[bool, ...]:
        """For each axis."""
        return self._components[0].periodic

    def _velocities(self, x: Batch) -> Mapping[int, Any]:
        seen = x[:, : len(self._components)]
        return {axis: each._surface(seen)[0] for axis, each in enumerate(self._components)}

    def _bind(self, setting: Setting) -> Part:
        self._check_dimension(len(self._components), setting)
        super()._bind(setting)
        seen = _on_axes(setting, tuple(range(len(self._components))))
        return self._with(_components=tuple(each._bind(seen) for each in self._components))


class MeasuredMobility(Part):
    """A mobility from a grid, the same on all of a particle's coordinates.

    The spline runs through its logarithm, and so stays positive. Beyond an edge that is not
    periodic, the mobility is that at the edge.

    Args:
        values: an array or a path, as a `MeasuredLandscape`'s heights are.
        bounds, periodic, columns: as for a `MeasuredLandscape`.
        along: the axes that the grid spans, which count from 0. The first ones, if left out.
    """

    name = "measured-mobility"
    _file_argument = "values"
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
        read = MeasuredLandscape(values, bounds, periodic, columns=columns)
        if not read.heights.min() > 0:
            raise ValueError(
                f"a mobility must be positive, but is {read.heights.min():g} somewhere"
            )
        dimension, self.values = read.heights.ndim, read.heights
        checks.number("values", self.values.min(), "positive")
        self.along = checks.indices("along", range(dimension) if along is None else along)
        if len(self.along) != dimension:
            raise ValueError(f"along names {len(self.along)} axes, but the grid has {dimension}")
        self._logarithm = MeasuredLandscape(np.log(self.values), read.bounds, read.periodic, 0.0)

    @property
    def bounds(self) -> np.ndarray:
        """Of the grid."""
        return self._logarithm.bounds

    @property
    def periodic(self) -> tuple[bool, ...]:
        """For each of its axes."""
        return self._logarithm.periodic

    def __call__(self, x: Positions) -> Array:
        return MeasuredMobility._values(self, jnp.asarray(x, float)[..., None])[..., 0]

    def _values(self, x: Batch) -> Batch:
        logarithm, _ = self._logarithm._surface(x[:, np.array(self.along)])
        return jnp.broadcast_to(jnp.exp(logarithm)[:, None], x.shape)

    def _own_slopes(self, x: Batch) -> Batch:
        logarithm, slopes = self._logarithm._surface(x[:, np.array(self.along)])
        by_axis, level = dict(zip(self.along, slopes, strict=True)), jnp.zeros_like(logarithm)
        rows = [by_axis.get(axis, level) for axis in range(x.shape[1])]
        return jnp.exp(logarithm)[:, None] * jnp.stack(rows, 1)

    def traits(self) -> Traits:
        return Traits(math.inf, sparse=True)

    def _bind(self, setting: Setting) -> Part:
        checks.among("along", self.along, setting.shape[1])
        super()._bind(setting)
        return self._with(_logarithm=self._logarithm._bind(_on_axes(setting, self.along)))


def _on_axes(setting: Setting, axes: tuple[int, ...]) -> Setting:
    """For a spline within a part."""
    centre, space = setting.centre[:, np.array(axes)], setting.space.along(axes)
    return setting._replace(role=MeasuredLandscape._role, centre=centre, space=space)
