"""Choose the viewport: the region of space that a picture shows."""

import contextlib
import dataclasses
from collections.abc import Iterable

import numpy as np

from apic_gym._core.actuators import potential_control_of
from apic_gym._core.noise import diffusions
from apic_gym._core.spaces import FLAT, Curved, Periodic, Space
from apic_gym._core.task import Task, space_of
from apic_gym._parts.equilibrium.start import boltzmann_density, equilibrium_of
from apic_gym._parts.goals import Goal
from apic_gym._rendering.appearance import heading_axis, measured_bounds
from apic_gym._rendering.surfaces import Camera, aim_camera
from apic_gym._rendering.targets import find_marks, nearest_stop, sample_track
from apic_gym._rendering.trial_run import simulate_uncontrolled

# The margin on each side, as a fraction of the content's size. It leaves room for the particles and
# their arrows.
_MARGIN = 0.14
_SURFACE_POINTS = 2048  # Enough random points on a surface to find its outline to about 1%.


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """A viewport: a square in the plane of two coordinates, or an interval in one dimension.

    Attributes:
        axes: the indices of the displayed coordinates.
        centre: the middle of the view, (d,). The landscape is sliced through this point.
        width: the length of the view's sides.
        marks: the task's targets.
        start: typical start positions, (N, d).
        space: the task's space.
        heading: the axis that holds the particles' heading angle, if they are self-propelled.
        camera: if the particles move on a curved surface in three dimensions, the camera that
            defines the displayed plane in place of `axes`.
    """

    axes: tuple[int, ...]
    centre: np.ndarray
    width: float
    marks: list[Goal]
    start: np.ndarray
    space: Space = FLAT
    heading: int | None = None
    camera: Camera | None = None

    @property
    def periodic_bounds(self) -> np.ndarray:
        """The periodic box's ends on each displayed axis, or ±inf where the axis does not wrap."""
        pairs = self.space.bounds if isinstance(self.space, Periodic) else [None] * len(self.centre)
        return np.array([pairs[axis] or [-np.inf, np.inf] for axis in self.axes])

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and highest value of each coordinate shown, (len(axes), 2)."""
        return self.project(self.centre)[:, None] + np.array([-0.5, 0.5]) * self.width

    def project(self, x: np.ndarray) -> np.ndarray:
        """Project points or vectors (..., d) onto the displayed coordinates."""
        if self.camera:
            return np.asarray(x) @ self.camera.frame[:2].T
        return np.asarray(x)[..., list(self.axes)]

    def project_paths(self, x: np.ndarray) -> np.ndarray:
        """Project paths (..., n + 1, N, d) onto the displayed coordinates.

        Points at which a path crosses a periodic boundary become NaN, which breaks the line.
        """
        wrapped = self.space.wrapped(x, -1)
        jumps = np.diff(self.project(wrapped - x), axis=-3, prepend=0)
        is_gap = np.abs(jumps).max(-1, keepdims=True) > 1e-3 * self.width
        return np.where(is_gap, np.nan, self.project(wrapped))

    def lift(self, shown: np.ndarray) -> np.ndarray:
        """Convert vectors in the displayed plane to all d coordinates. This inverts `project`."""
        if self.camera:
            return shown @ self.camera.frame[:2]
        return shown @ np.eye(len(self.centre))[list(self.axes)]

    def embed(self, shown: np.ndarray) -> np.ndarray:
        """Return the points (..., d) of the task's space that appear at the coordinates `shown`.

        Coordinates that are not displayed are taken from the view's centre. If the particles move
        on a curved surface in 3D, the points lie on that surface, and are NaN where the line of
        sight misses it.
        """
        points = (self.centre + self.lift(shown - self.project(self.centre))).astype(np.float32)
        if self.camera:
            return self.camera.cast_rays(points, self.width)
        return self.space.wrapped(points, -1)

    def is_hidden(self, x: np.ndarray) -> np.ndarray:
        """Return whether points (..., d) lie on the far side of a curved surface, if any."""
        return self.camera.normals(x)[..., 2] < 0 if self.camera else np.zeros(x.shape[:-1], bool)

    def zoom_for(self, history: np.ndarray) -> int:
        """Return how many times the width must double to contain the paths of most particles.

        `history` holds the positions so far, (k + 1, N, d).
        """
        reach = np.abs(self.project(history) - self.project(self.centre)).max((0, 2))
        return int(np.ceil(np.log2(max(2 * np.median(reach) / self.width, 1))))

    def zoomed(self, doublings: int) -> "View":
        """Return a view with the same centre, and a width that is doubled `doublings` times."""
        return dataclasses.replace(self, width=self.width * 2**doublings)


def fit_view(task: Task, paths: Iterable[np.ndarray] = (), only_these: bool = False) -> View:
    """Choose the region of space that pictures of a task show.

    It covers the start, the targets, the motion in a trial run without control, and any `paths`
    (..., d). A path that runs far away is cut off, so that it cannot shrink the rest of the picture
    to a dot. With `only_these`, no other paths will be drawn, so the trial run is left out.
    """
    d = task.shape[1]
    snapshots = simulate_uncontrolled(task)[: 1 if only_these else None]
    start = snapshots[0, 0]  # `snapshots` is indexed [time, episode, particle, axis].
    marks = find_marks(task, start)
    goals = []
    for mark in marks:
        points = sample_track(mark, task.horizon)[1] if mark.offset_at else mark.points
        goals += [points - mark.radius, points + mark.radius]
    goals = goals or nearest_stop(task, start)
    if potential_control_of(task) and not isinstance(task.space, Curved):
        goals += _trap_bottoms(task, start)
    if isinstance(task.space, Curved) and d <= 3:
        return _surface_view(task.space, marks, start, [*snapshots[0], *paths])
    core = _bounding_box([snapshots[0], *goals])
    spans = core[1] - core[0]
    # The task's length scale is the extent of the start and the targets or, if that is larger, two
    # standard deviations of diffusion to each side.
    spread = diffusions(task)[:, : None if heading_axis(task) is None else 2].max()
    scale = max(spans.max(), 4 * (2 * max(spread, task.diffusion) * task.horizon) ** 0.5) or 1.0

    def clip_nearby(points: np.ndarray, slack: float) -> np.ndarray:
        """Clip points to within `slack` length scales of the start's and targets' bounding box."""
        points = np.where(np.isfinite(points), points, core.mean(0))
        return np.clip(points, core[0] - slack * scale, core[1] + slack * scale)

    snapshots = clip_nearby(snapshots, 1)
    scatter = np.median(snapshots[-1].std(0), 0)
    contents = [core, np.quantile(snapshots, [0.02, 0.98], (0, 1, 2))]
    contents += [goal + side * scatter for goal in goals for side in (-1, 1)]
    low, high = _bounding_box(contents + [clip_nearby(np.asarray(path), 0.75) for path in paths])

    # Display the first two coordinates, unless the particles must travel much further along others.
    priorities = spans + 0.3 * scale * (np.arange(d) < 2)
    if (heading := heading_axis(task)) is not None:
        priorities = 1.0 * (np.arange(d) < 2)
    axes = sorted(np.argsort(-priorities, stable=True)[:2].tolist())
    margin = _MARGIN * ((high - low)[axes].max() or scale)
    grids = [clip_nearby(bounds.T, 2) for bounds in measured_bounds(task)]
    low, high = _bounding_box([low - margin, high + margin, *grids])
    if isinstance(task.space, Periodic):  # Show exactly one period.
        for axis, pair in enumerate(task.space.bounds):
            low[axis], high[axis] = pair or (low[axis], high[axis])
    centre = _bounding_box(goals).mean(0) if goals else core.mean(0)
    centre[axes] = (low + high)[axes] / 2
    # In a narrower view, single precision could not distinguish neighbouring pixels.
    width = max((high - low)[axes].max(), 1e-4 * np.abs(centre[axes]).max())
    return View(tuple(axes), centre, float(width), marks, snapshots[0, 0], space_of(task), heading)


def _trap_bottoms(task: Task, start: np.ndarray) -> list[np.ndarray]:
    """Return where a `PotentialControl` holds the particles at its two ends, if anywhere."""
    found = []
    for at_end in False, True:
        with contextlib.suppress(ValueError):
            mixture = equilibrium_of(boltzmann_density(task, start, at_end))
            fractions = np.random.default_rng(0).random((256, *task.shape))
            found.append(np.quantile(mixture._quantiles(fractions), [0.05, 0.95], (0, 1)))
    return found


def _surface_view(
    surface: Curved, marks: list[Goal], start: np.ndarray, paths: list[np.ndarray]
) -> View:
    """Return a view of the curved surface (in 2D, the curve) that the particles are confined to.

    The view covers the part of the surface that is within reach of the `start` (N, d), the `paths`
    and the first of the targets in `marks`. In three dimensions, the camera faces the surface
    between the start and that target.
    """
    d = start.shape[1]
    ends = np.array([start.mean(0), *(mark.points.mean(0) for mark in marks[:1])])
    reach = np.abs(_bounding_box([ends, *paths])).max() or 1.0
    # Find the surface's outline by projecting random points onto it.
    scattered = 2 * reach * np.random.default_rng(0).uniform(-1, 1, (_SURFACE_POINTS, d, 1))
    points = np.asarray(surface.placed(scattered.astype(np.float32)))[..., 0]
    points = np.concatenate([points[np.abs(points).max(1) < 2 * reach], start])
    camera = aim_camera(surface, ends) if d == 3 else None
    frame = camera.frame if camera else np.eye(d)
    low, high = _bounding_box([points @ frame.T])
    width = float((1 + _MARGIN) * (high - low)[:2].max())
    return View((0, 1), (low + high) / 2 @ frame, width, marks, start, surface, None, camera)


def _bounding_box(clouds: list[np.ndarray]) -> np.ndarray:
    """Return the lowest and the highest corner, (2, d), of the box around arrays of points."""
    points = np.concatenate([cloud.reshape(-1, cloud.shape[-1]) for cloud in clouds])
    return np.stack([points.min(0), points.max(0)])
