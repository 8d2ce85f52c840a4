"""Parts that change another: to act on some coordinates only, or to move or fade with time."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Part, Setting, as_part, checked_landmarks
from apic_gym._core.spaces import FLAT, Periodic
from apic_gym._core.traits import Landmarks, Mark, Traits, joined
from apic_gym._core.types import Batch, Field, Positions, Values
from apic_gym._parts.placed import Placed
from apic_gym._xla.precision import namespace, own_copy

Indices = tuple[int, ...] | None

_MOST_LANDMARKS = 1024  # Along the tracks of a moving part. The solver examines each at every step.


class Only(Part):
    """A part that sees and acts on some particles, or some of their coordinates, only.

    Args:
        part: a part or a plain function, written for just those.
        particles: their indices, which count from 0. All, if left out.
        axes: likewise, the coordinates of each.
    """

    part: Part
    particles: Indices = eqx.field(static=True)
    axes: Indices = eqx.field(static=True)

    def __init__(self, part: Field, particles: Any = None, axes: Any = None) -> None:
        self.part = _as_part(part)
        self.particles = None if particles is None else checks.indices("particles", particles)
        self.axes = None if axes is None else checks.indices("axes", axes)

    def __call__(self, x: Positions, t: ArrayLike = 0.0) -> Array:
        x = namespace(x).asarray(x)
        result = self.part._call(self._seen(x), t)
        return self._whole(x, result, self._elsewhere) if np.ndim(result) else result

    def _values(self, x: Batch) -> Values:
        result = self.part._values(self._seen(x))
        return self._whole(x, result, self._elsewhere) if result.ndim > 1 else result

    def _gradients(self, x: Batch) -> Batch:
        return self._whole(x, self.part._gradients(self._seen(x)))

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        return self._whole(x, self.part._curvatures(self._seen(x), self._seen(v)))

    def _own_slopes(self, x: Batch) -> Batch:
        return self._whole(x, self.part._own_slopes(self._seen(x)))

    def _distances(self, x: Batch) -> Values | None:
        return self.part._distances(self._seen(x))

    def _seen(self, x: Any) -> Any:
        x = x if self.particles is None else x[_index(self.particles)]
        return x if self.axes is None else x[:, _index(self.axes)]

    def _whole(self, x: Any, seen: Array, elsewhere: float = 0.0) -> Array:
        """Like x, with `seen` on the coordinates that the part sees."""
        if self.axes is not None:
            rows = jnp.full((len(seen), *x.shape[1:]), elsewhere, seen.dtype)
            seen = rows.at[:, _index(self.axes)].set(seen)
        if self.particles is None:
            return seen
        return jnp.full(x.shape, elsewhere, seen.dtype).at[_index(self.particles)].set(seen)

    @property
    def _elsewhere(self) -> float:
        """A mobility is 1 where it does not act, and a flow 0."""
        return float(any(part._role == "mobility" for _, part in self.part._terms()))

    def _in_full(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Points of the part's own, with `others` (d,) on the axes that it does not see."""
        full = np.tile(others, (len(points), 1))
        full[:, slice(None) if self.axes is None else list(self.axes)] = points
        return full

    def traits(self) -> Traits:
        return self.part.traits()

    def landmarks(self, near: np.ndarray) -> Landmarks:
        found = checked_landmarks(self.part, near if self.axes is None else near[list(self.axes)])
        return found._replace(points=self._in_full(found.points, near))

    @property
    def _is_timed(self) -> bool:
        return self.part._is_timed

    def _at(self, t: ArrayLike) -> Part:
        return self._with(part=self.part._at(t))

    def _bind(self, setting: Setting) -> Part:
        for name, count in zip(("particles", "axes"), setting.shape, strict=True):
            checks.among(name, getattr(self, name) or (0,), count)
        space = setting.space if self.axes is None else setting.space.along(self.axes)
        seen = setting._replace(centre=self._seen(setting.centre), space=space)
        return self._with(part=self.part._bind(seen))

    def _terms(self) -> Iterator[tuple[Any, Part]]:
        for factor, part in self.part._terms():
            if isinstance(part, Only):
                particles = _composed(self.particles, part.particles)
                yield factor, part._with(particles=particles, axes=_composed(self.axes, part.axes))
            else:
                yield factor, self._with(part=part)

    @property
    def _runs_in_numpy(self) -> bool:
        return self.part._runs_in_numpy

    def _alone(self, x: Any) -> Part | None:
        alone = self.part._alone(self._seen(x))
        return None if alone is None else self._with(part=alone, particles=None)

    def _carriers(self) -> tuple[int, ...]:
        return _composed(self.particles, self.part._carriers()) or ()

    def _minds_only(self, count: int) -> bool:
        return self.particles is not None and max(self.particles) < count

    def _heading(self) -> int | None:
        heading = self.part._heading()
        return heading if heading is None or self.axes is None else self.axes[heading]

    def _marks(self, dimension: int) -> list[Mark]:
        free = np.full(dimension, np.nan)
        return [
            mark._replace(points=self._in_full(mark.points, free), particles=self.particles)
            for mark in self.part._marks(len(self.axes or free))
        ]

    def _extent(self) -> np.ndarray | None:
        return self.part._extent() if self.axes is None else None

    def _count_links(self, x: np.ndarray, enough: int) -> int:
        fits = max(self.particles or [0]) < len(x) and max(self.axes or [0]) < x.shape[1]
        return self.part._count_links(self._seen(x), enough) if fits else 0

    def _drawn_links(self, n_particles: int, most: int) -> np.ndarray:
        particles = np.array(self.particles or range(n_particles))
        return particles[self.part._drawn_links(len(particles), most)]


class Scheduled(Placed):
    """f(t)·part(x − s(t)): a part that fades or moves.

    f and s run straight from each of the `times` to the next, and rest before and after them.

    Args:
        part: a potential, a running cost or a flow.
        times: in rising order, (K,).
        factors: f at each time, (K,). 1, if left out.
        shifts: s at each time, (K, d). 0, if left out.
    """

    part: Part
    times: np.ndarray
    factors: np.ndarray | None
    shifts: np.ndarray | None

    def __init__(self, part: Field, times: Any, factors: Any = None, shifts: Any = None) -> None:
        self.part, self.times = _as_part(part), checks.array("times", times, (1,))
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
    def _is_timed(self) -> bool:
        return True

    def _at(self, t: ArrayLike) -> Part:
        # JAX takes intervals below 10⁻¹⁴ for empty, so count in a power of two near the times.
        times = jnp.asarray(own_copy(self.times), float)
        scale = jnp.ldexp(1.0, -jnp.frexp(jax.lax.stop_gradient(jnp.abs(times).max()))[1])

        def now(rows: Any) -> Array:
            return jnp.interp(jnp.asarray(t, float) * scale, times * scale, rows)

        factor = 1.0 if self.factors is None else now(own_copy(self.factors))
        shift = None if self.shifts is None else jax.vmap(now, 1)(own_copy(self.shifts))
        return _Moved(self.part._at(t), factor, shift, self._box)

    def traits(self) -> Traits:
        return self.part.traits()

    def landmarks(self, near: np.ndarray) -> Landmarks:
        """All along their track, each at the lowest and at the highest factor that it has there."""
        found = checked_landmarks(self.part, near)
        if not len(found.points):
            return found
        track, factors = self._track(found.widths.min(), _MOST_LANDMARKS // len(found.points))
        places, place_of = np.unique(track + 0 * near, axis=0, return_inverse=True)
        copies = []
        for index, shift in enumerate(places):
            here = factors[place_of.ravel() == index]
            for factor in {min(here.min(), 0), max(here.max(), 0)} - {0}:
                copies.append(Landmarks(found.points + shift, factor * found.heights, found.widths))
        return joined(copies, len(near))

    def _track(self, spacing: float, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Shifts that lie `spacing` apart, unless that takes over `most`, and their factors."""
        knots = np.arange(len(self.times))
        shifts = np.zeros((len(knots), 1)) if self.shifts is None else self.shifts
        lengths = np.linalg.norm(np.diff(shifts, axis=0), axis=1)
        spacing = max(spacing, lengths.sum() / max(most, 1), np.finfo(float).tiny)
        counts = np.maximum(np.ceil(lengths / spacing), 1).astype(int)
        legs = (knot + np.arange(count) / count for knot, count in enumerate(counts))
        along = np.concatenate([*legs, knots[-1:]])
        factors = np.ones(len(knots)) if self.factors is None else self.factors
        track = np.stack([np.interp(along, knots, column) for column in shifts.T], 1)
        return track, np.interp(along, knots, factors)

    def _bind(self, setting: Setting) -> Part:
        if self.shifts is not None and self.shifts.shape[1] != setting.shape[1]:
            raise ValueError(
                f"shifts have {self.shifts.shape[1]} coordinates, but the particles have "
                f"{setting.shape[1]}"
            )
        box = setting.space if isinstance(setting.space, Periodic) else None
        return self._with(part=self.part._bind(setting), _box=box)

    def _terms(self) -> Iterator[tuple[Any, Part]]:
        """With any `Only` outermost, as a task file has it."""
        for factor, part in self.part._terms():
            if not isinstance(part, Only):
                yield factor, self._with(part=part)
                continue
            inner = self._with(part=part.part)
            if part.axes is not None:
                shifts = None if self.shifts is None else self.shifts[:, np.array(part.axes)]
                inner = inner._with(shifts=shifts, _box=self._box and self._box.along(part.axes))
            yield factor, part._with(part=inner)

    def _alone(self, x: Any) -> Part | None:
        alone = self.part._alone(x)
        return None if alone is None else self._with(part=alone)

    def _carriers(self) -> tuple[int, ...]:
        return self.part._carriers()

    def _heading(self) -> int | None:
        return self.part._heading()

    def _count_links(self, x: np.ndarray, enough: int) -> int:
        return self.part._count_links(x, enough)

    def _drawn_links(self, n_particles: int, most: int) -> np.ndarray:
        return self.part._drawn_links(n_particles, most)


class _Moved(Part):
    """A scheduled part at one time, or at one for each member of a batch."""

    part: Part
    factor: Any
    shift: Array | None
    box: Periodic | None

    def __call__(self, x: Positions) -> Array:
        return self.factor * self.part(self._seen(jnp.asarray(x, float)[..., None])[..., 0])

    def _values(self, x: Batch) -> Values:
        return self.factor * self.part._values(self._seen(x))

    def _gradients(self, x: Batch) -> Batch:
        return self.factor * self.part._gradients(self._seen(x))

    def _curvatures(self, x: Batch, v: Batch) -> Batch:
        return self.factor * self.part._curvatures(self._seen(x), v)

    def _seen(self, x: Batch) -> Batch:
        if self.shift is None:
            return x
        return (self.box or FLAT).wrapped(x - self.shift.reshape(x.shape[1], -1).astype(x.dtype))


def _as_part(part: Field) -> Part:
    if not callable(part):
        raise TypeError(f"part must be a part or a function, but is of type {type(part).__name__}")
    if any(term._count_pinned() for _, term in as_part(part)._terms()):
        raise ValueError(
            "pinned wells act on all other particles at all times: leave them as they are"
        )
    return as_part(part)


def _index(chosen: tuple[int, ...]) -> Any:
    """A slice if they are in a row, which is several times faster than a list."""
    first, end = chosen[0], chosen[0] + len(chosen)
    return slice(first, end) if chosen == tuple(range(first, end)) else np.array(chosen)


def _composed(outer: Indices, inner: Indices) -> Indices:
    if outer is None or inner is None:
        return inner if outer is None else outer
    checks.among("an inner Only", inner or (0,), len(outer))
    return tuple(outer[i] for i in inner)
