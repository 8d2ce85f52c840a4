"""Wrappers that restrict a part to some coordinates, or that move or scale it over time."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Modifier, Part, PartContext, as_part, checked_landmarks
from apic_gym._core.pinning import count_pinned_by
from apic_gym._core.spaces import FLAT, Periodic
from apic_gym._core.traits import Landmarks, concatenate_landmarks
from apic_gym._core.types import Batch, Field, Positions, Values
from apic_gym._parts.box_aware import BoxAwarePart
from apic_gym._xla.precision import array_module, fresh_copy

Indices = tuple[int, ...] | None

# Limits the landmarks listed along a moving part's track, since the solver examines each of them at
# every step.
_MAX_LANDMARKS = 1024


class Only(Modifier):
    """Restricts a part (a term of a potential, cost, flow or the like) to some particles or axes.

    For example, `Only(Target(1.0), particles=[0], axes=[1])` penalises only the distance of the
    first particle's y from 1.

    Args:
        part: a part or a plain function. It receives only the selected particles and coordinates.
        particles: the indices of the selected particles, counted from 0. By default, all.
        axes: the indices of the selected coordinates, counted from 0. By default, all.
    """

    particles: Indices = eqx.field(static=True)
    axes: Indices = eqx.field(static=True)

    def __init__(self, part: Field, particles: Any = None, axes: Any = None) -> None:
        self.part = _checked_inner_part(part)
        self.particles = None if particles is None else checks.indices("particles", particles)
        self.axes = None if axes is None else checks.indices("axes", axes)

    def __call__(self, x: Positions, t: ArrayLike = 0.0) -> Array:
        x = array_module(x).asarray(x)
        result = self.part._call(self._select(x), t)
        return self._scatter(x, result, self._fill_value) if np.ndim(result) else result

    def _values(self, x: Batch) -> Values:
        result = self.part._values(self._select(x))
        return self._scatter(x, result, self._fill_value) if result.ndim > 1 else result

    def _gradients(self, x: Batch) -> Batch:
        return self._scatter(x, self.part._gradients(self._select(x)))

    def _hessian_products(self, x: Batch, v: Batch) -> Batch:
        return self._scatter(x, self.part._hessian_products(self._select(x), self._select(v)))

    def _diagonal_derivatives(self, x: Batch) -> Batch:
        return self._scatter(x, self.part._diagonal_derivatives(self._select(x)))

    def _select(self, x: Any) -> Any:
        """Return the selected particles and coordinates of positions or of a batch."""
        x = x if self.particles is None else x[_index(self.particles)]
        return x if self.axes is None else x[:, _index(self.axes)]

    def _scatter(self, x: Any, selected: Array, fill: float = 0.0) -> Array:
        """Return an array like x, with `selected` on the selected coordinates, else `fill`."""
        if self.axes is not None:
            rows = jnp.full((len(selected), *x.shape[1:]), fill, selected.dtype)
            selected = rows.at[:, _index(self.axes)].set(selected)
        if self.particles is None:
            return selected
        return jnp.full(x.shape, fill, selected.dtype).at[_index(self.particles)].set(selected)

    @property
    def _fill_value(self) -> float:
        """The value on the coordinates that are not selected: 1 for a mobility, 0 for a flow."""
        return float(any(part._role == "mobility" for _, part in self.part._terms()))

    def landmarks(self, near: np.ndarray) -> Landmarks:
        """Return the inner part's wells and hills, with `near` (d,) filling the unselected axes."""
        found = checked_landmarks(self.part, near if self.axes is None else near[list(self.axes)])
        points = np.tile(near, (len(found.points), 1))
        points[:, slice(None) if self.axes is None else list(self.axes)] = found.points
        return found._replace(points=points)

    @property
    def _selection(self) -> tuple[Indices, Indices]:
        return self.particles, self.axes

    def _bind(self, setting: PartContext) -> Part:
        """Check the indices, and bind the inner part to the selected coordinates of the task."""
        for name, count in zip(("particles", "axes"), setting.shape, strict=True):
            checks.indices_in_range(name, getattr(self, name) or (0,), count)
        space = setting.space if self.axes is None else setting.space.along(self.axes)
        restricted = setting._replace(centre=self._select(setting.centre), space=space)
        return self._with(part=self.part._bind(restricted))

    def _terms(self) -> Iterator[tuple[Any, Part]]:
        """Yield (factor, part) for each summand of the inner part, with this restriction applied.

        For example, Only(2·a + b) yields (2, Only(a)) and (1, Only(b)). An `Only` inside this one
        is merged with it.
        """
        for factor, part in self.part._terms():
            if isinstance(part, Only):
                particles = _compose_indices(self.particles, part.particles)
                axes = _compose_indices(self.axes, part.axes)
                yield factor, part._with(particles=particles, axes=axes)
            else:
                yield factor, self._with(part=part)


class Scheduled(Modifier, BoxAwarePart):
    """Scales or moves a potential, a running cost or a flow over time: f(t)·part(x − s(t)).

    The factor f and the shift s are interpolated linearly between the `times`. They are constant
    before the first time and after the last.

    Args:
        part: a potential, a running cost or a flow.
        times: the times at which f and s are given, in rising order, (K,).
        factors: f at each time, (K,). By default, 1.
        shifts: s at each time, (K, d). By default, 0.
    """

    times: np.ndarray
    factors: np.ndarray | None
    shifts: np.ndarray | None

    def __init__(self, part: Field, times: Any, factors: Any = None, shifts: Any = None) -> None:
        self.part = _checked_inner_part(part)
        self.times = checks.array("times", times, (1,))
        self.factors = None if factors is None else checks.array("factors", factors, (1,))
        self.shifts = None if shifts is None else checks.array("shifts", shifts, (2,))
        if isinstance(self.times, np.ndarray) and not (np.diff(self.times) > 0).all():
            raise ValueError("times must rise: for a sudden change, give two that are close")
        if factors is None and shifts is None:
            raise ValueError("times needs factors or shifts: give one for each time")
        for name, rows in ("factors", self.factors), ("shifts", self.shifts):
            if rows is not None and len(rows) != len(self.times):
                raise ValueError(f"{name} has {len(rows)} entries for {len(self.times)} times")

    def __call__(self, x: Positions, t: ArrayLike = 0.0) -> Array:
        return Scheduled._at(self, t)(x)

    @property
    def _depends_on_time(self) -> bool:
        return True

    def _at(self, t: ArrayLike) -> Part:
        """Return the part with the factor and the shift that it has at time t."""
        # `jnp.interp` treats intervals below 10⁻¹⁴ as empty. Rescale the times to order 1, by a
        # power of two so that nothing is rounded.
        times = jnp.asarray(fresh_copy(self.times), float)
        scale = jnp.ldexp(1.0, -jnp.frexp(jax.lax.stop_gradient(jnp.abs(times).max()))[1])

        def interpolate(rows: Any) -> Array:
            return jnp.interp(jnp.asarray(t, float) * scale, times * scale, rows)

        factor = 1.0 if self.factors is None else interpolate(fresh_copy(self.factors))
        shift = None if self.shifts is None else jax.vmap(interpolate, 1)(fresh_copy(self.shifts))
        return _ScheduledAtTime(self.part._at(t), factor, shift, self._box)

    def _shift_at(self, t: float) -> np.ndarray | float:
        if self.shifts is None:
            return 0.0
        return np.array([np.interp(t, self.times, column) for column in self.shifts.T])

    def landmarks(self, near: np.ndarray) -> Landmarks:
        """Return copies of the inner part's landmarks all along the track of the shift s(t).

        Landmarks are the centres, heights and widths of wells and hills, which the solver for the
        optimal cost might otherwise miss.

        At each point, the heights are scaled by the most positive and by the most negative factor
        that the schedule has there, since a negative factor turns a hill into a well.
        """
        found = checked_landmarks(self.part, near)
        if not len(found.points):
            return found
        track, factors = self._sample_track(found.widths.min(), _MAX_LANDMARKS // len(found.points))
        shifts, shift_index = np.unique(track + 0 * near, axis=0, return_inverse=True)
        copies = []
        for index, shift in enumerate(shifts):
            factors_here = factors[shift_index.ravel() == index]
            for factor in {min(factors_here.min(), 0), max(factors_here.max(), 0)} - {0}:
                copies.append(Landmarks(found.points + shift, factor * found.heights, found.widths))
        return concatenate_landmarks(copies, len(near))

    def _sample_track(self, spacing: float, max_points: int) -> tuple[np.ndarray, np.ndarray]:
        """Sample the track of the shift s(t), and return the shifts and the factors f(t) there.

        Consecutive shifts lie at most `spacing` apart. The spacing is widened if that would take
        more than about `max_points` samples.

        A schedule without shifts gives one sample for each of its times, with a single column of
        zeros as the shifts.
        """
        knots = np.arange(len(self.times))
        shifts = np.zeros((len(knots), 1)) if self.shifts is None else self.shifts
        lengths = np.linalg.norm(np.diff(shifts, axis=0), axis=1)
        spacing = max(spacing, lengths.sum() / max(max_points, 1), np.finfo(float).tiny)
        counts = np.maximum(np.ceil(lengths / spacing), 1).astype(int)
        segments = (knot + np.arange(count) / count for knot, count in enumerate(counts))
        samples = np.concatenate([*segments, knots[-1:]])
        factors = np.ones(len(knots)) if self.factors is None else self.factors
        track = np.stack([np.interp(samples, knots, column) for column in shifts.T], 1)
        return track, np.interp(samples, knots, factors)

    def _bind(self, setting: PartContext) -> Part:
        """Check the shifts and the inner part against a task, and return the copy to store in it.

        The copy holds the task's periodic box, if any, so that shifted positions can be wrapped.
        """
        if self.shifts is not None and self.shifts.shape[1] != setting.shape[1]:
            raise ValueError(
                f"shifts have {self.shifts.shape[1]} coordinates, but the particles have "
                f"{setting.shape[1]}"
            )
        box = setting.space if isinstance(setting.space, Periodic) else None
        return self._with(part=self.part._bind(setting), _box=box)

    def _terms(self) -> Iterator[tuple[Any, Part]]:
        """Yield (factor, part) for each summand of the inner part, with this schedule applied.

        Scheduled(Only(a)) is yielded as Only(Scheduled(a)), with the shifts cut down to the
        selected axes, because that is the order in which a task file applies the two.
        """
        for factor, part in self.part._terms():
            if not isinstance(part, Only):
                yield factor, self._with(part=part)
                continue
            inner = self._with(part=part.part)
            if part.axes is not None:
                shifts = None if self.shifts is None else self.shifts[:, np.array(part.axes)]
                inner = inner._with(shifts=shifts, _box=self._box and self._box.along(part.axes))
            yield factor, part._with(part=inner)


class _ScheduledAtTime(Part):
    """A `Scheduled` part evaluated at one time, or at one time for each member of a batch."""

    part: Part
    factor: Any
    shift: Array | None
    box: Periodic | None

    def __call__(self, x: Positions) -> Array:
        return self.factor * self.part(self._unshift(jnp.asarray(x, float)[..., None])[..., 0])

    def _values(self, x: Batch) -> Values:
        return self.factor * self.part._values(self._unshift(x))

    def _gradients(self, x: Batch) -> Batch:
        return self.factor * self.part._gradients(self._unshift(x))

    def _hessian_products(self, x: Batch, v: Batch) -> Batch:
        return self.factor * self.part._hessian_products(self._unshift(x), v)

    def _unshift(self, x: Batch) -> Batch:
        """Return the positions relative to the shifted part, wrapped into any periodic box."""
        if self.shift is None:
            return x
        return (self.box or FLAT).wrapped(x - self.shift.reshape(x.shape[1], -1).astype(x.dtype))


def _checked_inner_part(part: Field) -> Part:
    """Check the first argument of `Only` or `Scheduled`, and return it as a `Part`.

    It must be callable, and must not contain `PinnedWells` (wells centred on particles that never
    move).
    """
    if not callable(part):
        raise TypeError(f"part must be a part or a function, but is of type {type(part).__name__}")
    if count_pinned_by(part):
        raise ValueError(
            "pinned wells act on all other particles at all times: leave them as they are, "
            "without Only or Scheduled"
        )
    return as_part(part)


def _index(chosen: tuple[int, ...]) -> Any:
    """Return an index for `chosen`: a slice if consecutive, which is several times faster."""
    first, end = chosen[0], chosen[0] + len(chosen)
    return slice(first, end) if chosen == tuple(range(first, end)) else np.array(chosen)


def _compose_indices(outer: Indices, inner: Indices) -> Indices:
    """Return the indices that result from selecting `outer` and then `inner`. None selects all.

    For example, outer (4, 5, 6) and inner (0, 2) give (4, 6).
    """
    if outer is None or inner is None:
        return inner if outer is None else outer
    checks.indices_in_range("an inner Only", inner or (0,), len(outer))
    return tuple(outer[i] for i in inner)
