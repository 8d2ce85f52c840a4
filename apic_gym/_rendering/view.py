"""Which part of space a picture shows."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from apic_gym._core.fields import terms
from apic_gym._core.spaces import FLAT, Curved, Periodic, Space
from apic_gym._core.task import Task, space_of
from apic_gym._core.traits import Mark
from apic_gym._rendering.pilot import uncontrolled
from apic_gym._rendering.surfaces import Camera, camera_over
from apic_gym._rendering.targets import find_marks, nearest_stop

_MARGIN = 0.14  # Of the scene's size, on each side: room for particles and their arrows.
_SURFACE_POINTS = 2048  # Enough to tell its outline to a percent.


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """A square in the plane of two coordinates, or an interval if the task has just one.

    Attributes:
        axes: the coordinates shown.
        centre: the middle of the view, (d,). The landscape is sliced through this point.
        width: the length of the view's sides.
        marks: the task's targets.
        start: a typical start, (N, d).
        space: the task's.
        heading: the axis that holds the particles' heading, if they swim.
        camera: on a surface in three dimensions. It sets the plane in place of `axes`.
    """

    axes: tuple[int, ...]
    centre: np.ndarray
    width: float
    marks: list[Mark]
    start: np.ndarray
    space: Space = FLAT
    heading: int | None = None
    camera: Camera | None = None

    @property
    def box(self) -> np.ndarray:
        """Like `bounds`, of a periodic box. It is infinite on an axis that does not wrap."""
        pairs = self.space.bounds if isinstance(self.space, Periodic) else [None] * len(self.centre)
        return np.array([pairs[axis] or [-np.inf, np.inf] for axis in self.axes])

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and highest value of each coordinate shown, (len(axes), 2)."""
        return self.project(self.centre)[:, None] + np.array([-0.5, 0.5]) * self.width

    def project(self, x: np.ndarray) -> np.ndarray:
        """Keep the coordinates shown."""
        return (
            np.asarray(x) @ self.camera.frame[:2].T
            if self.camera
            else np.asarray(x)[..., list(self.axes)]
        )

    def lift(self, shown: np.ndarray) -> np.ndarray:
        """Undo `project`, for vectors that lie in the plane."""
        return shown @ (
            self.camera.frame[:2] if self.camera else np.eye(len(self.centre))[list(self.axes)]
        )

    def embed(self, shown: np.ndarray) -> np.ndarray:
        """The points that are seen at these coordinates, or NaN beside a surface."""
        points = (self.centre + self.lift(shown - self.project(self.centre))).astype(np.float32)
        return (
            self.camera.hits(points, self.width) if self.camera else self.space.wrapped(points, -1)
        )

    def is_hidden(self, x: np.ndarray) -> np.ndarray:
        """Whether points (..., d) lie on a side of the surface that faces away."""
        return self.camera.normals(x)[..., 2] < 0 if self.camera else np.zeros(x.shape[:-1], bool)

    def zoom_for(self, history: np.ndarray) -> int:
        """How often to double the width, so that most particles have stayed in sight."""
        reach = np.abs(self.project(history) - self.project(self.centre)).max((0, 2))
        return int(np.ceil(np.log2(max(2 * np.median(reach) / self.width, 1))))

    def zoomed(self, doublings: int) -> "View":
        """A wider view with the same centre."""
        return dataclasses.replace(self, width=self.width * 2**doublings)


def fit_view(task: Task, paths: Iterable[np.ndarray] = ()) -> View:
    """Frame the start, the targets, where the particles drift, and any `paths` (..., d).

    A path that runs far away is cut off, so that it cannot shrink the rest to a dot.
    """
    d, free = task.shape[1], uncontrolled(task)
    marks = find_marks(task, free[0, 0])
    goals = [mark.points + side * mark.radius for mark in marks for side in (-1, 1)]
    goals = goals or nearest_stop(task, free[0, 0])
    if isinstance(task.space, Curved) and d <= 3:
        return _surface_view(task.space, marks, free[0, 0], [*free[0], *paths])
    core = _box([free[0], *goals])
    spans = core[1] - core[0]
    # The scene's size: the way to go, or else two standard deviations of diffusion to each side.
    scale = max(spans.max(), 4 * (2 * task.diffusion * task.horizon) ** 0.5) or 1.0

    def near(points: np.ndarray, slack: float) -> np.ndarray:
        """Pull the points to within `slack` scenes of the start and the targets."""
        points = np.where(np.isfinite(points), points, core.mean(0))
        return np.clip(points, core[0] - slack * scale, core[1] + slack * scale)

    free = near(free, 1)
    scatter = np.median(free[-1].std(0), 0)
    seen = [core, np.quantile(free, [0.02, 0.98], (0, 1, 2))]
    seen += [goal + side * scatter for goal in goals for side in (-1, 1)]
    low, high = _box(seen + [near(np.asarray(path), 0.75) for path in paths])

    # The first two coordinates, unless there is much further to go along others.
    claims = spans + 0.3 * scale * (np.arange(d) < 2)
    if (heading := _heading_axis(task)) is not None:
        claims = 1.0 * (np.arange(d) < 2)
    axes = sorted(np.argsort(-claims, stable=True)[:2].tolist())
    margin = _MARGIN * ((high - low)[axes].max() or scale)
    grids = [near(bounds.T, 2) for bounds in measured_bounds(task)]
    low, high = _box([low - margin, high + margin, *grids])
    if isinstance(task.space, Periodic):  # The whole period, and no more.
        for axis, pair in enumerate(task.space.bounds):
            low[axis], high[axis] = pair or (low[axis], high[axis])
    centre = _box(goals).mean(0) if goals else core.mean(0)
    centre[axes] = (low + high)[axes] / 2
    # Single precision cannot tell the pixels of a narrower view apart.
    width = max((high - low)[axes].max(), 1e-4 * np.abs(centre[axes]).max())
    return View(tuple(axes), centre, float(width), marks, free[0, 0], space_of(task), heading)


def _heading_axis(task: Task) -> int | None:
    """As a part declares it. A plain function cannot, so a third axis driven alone stands in."""
    for _, part in terms(task.flow):
        if part._heading() is not None:
            return part._heading()
    is_steered = task.shape[1] == 3 and task.driven is not None and task.flow is not None
    return 2 if is_steered and np.all(task.driven == [False, False, True]) else None


def _surface_view(
    surface: Curved, marks: list[Mark], start: np.ndarray, paths: list[np.ndarray]
) -> View:
    """All of the surface that lies near the particles, seen from above their way."""
    d = start.shape[1]
    ends = np.array([start.mean(0), *(mark.points.mean(0) for mark in marks[:1])])
    reach = np.abs(_box([ends, *paths])).max() or 1.0
    scattered = 2 * reach * np.random.default_rng(0).uniform(-1, 1, (_SURFACE_POINTS, d, 1))
    points = np.asarray(surface.placed(scattered.astype(np.float32)))[..., 0]
    points = np.concatenate([points[np.abs(points).max(1) < 2 * reach], start])
    camera = camera_over(surface, ends) if d == 3 else None
    frame = camera.frame if camera else np.eye(d)
    low, high = _box([points @ frame.T])
    width = float((1 + _MARGIN) * (high - low)[:2].max())
    return View((0, 1), (low + high) / 2 @ frame, width, marks, start, surface, None, camera)


def _box(clouds: list[np.ndarray]) -> np.ndarray:
    """The lowest and the highest corner, (2, d), of some arrays of points."""
    points = np.concatenate([cloud.reshape(-1, cloud.shape[-1]) for cloud in clouds])
    return np.stack([points.min(0), points.max(0)])


def measured_bounds(task: Task) -> list[np.ndarray]:
    """The bounds, (d, 2), of each measured landscape in the potential."""
    extents = (part._extent() for _, part in terms(task.potential))
    return [extent for extent in extents if extent is not None]
