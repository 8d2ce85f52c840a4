"""Which part of space a picture shows."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from apic_gym._core.part import terms
from apic_gym._core.task import Task
from apic_gym._core.traits import Mark
from apic_gym._rendering.pilot import uncontrolled
from apic_gym._rendering.targets import find_marks

_MARGIN = 0.14  # Of the scene's size, on each side: room for particles and their arrows.


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """A square in the plane of two coordinates, or an interval if the task has just one.

    Attributes:
        axes: the coordinates shown.
        centre: the middle of the view, (d,). The landscape is sliced through this point.
        width: the length of the view's sides.
        marks: the task's targets.
        start: a typical start, (N, d).
    """

    axes: tuple[int, ...]
    centre: np.ndarray
    width: float
    marks: list[Mark]
    start: np.ndarray

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and highest value of each coordinate shown, (len(axes), 2)."""
        return self.project(self.centre)[:, None] + np.array([-0.5, 0.5]) * self.width

    def project(self, x: np.ndarray) -> np.ndarray:
        """Keep the coordinates shown."""
        return np.asarray(x)[..., list(self.axes)]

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
    axes = sorted(np.argsort(-claims, stable=True)[:2].tolist())
    margin = _MARGIN * ((high - low)[axes].max() or scale)
    grids = [near(bounds.T, 2) for bounds in measured_bounds(task)]
    low, high = _box([low - margin, high + margin, *grids])
    centre = _box(goals).mean(0) if goals else core.mean(0)
    centre[axes] = (low + high)[axes] / 2
    # Single precision cannot tell the pixels of a narrower view apart.
    width = max((high - low)[axes].max(), 1e-4 * np.abs(centre[axes]).max())
    return View(tuple(axes), centre, float(width), marks, free[0, 0])


def _box(clouds: list[np.ndarray]) -> np.ndarray:
    """The lowest and the highest corner, (2, d), of some arrays of points."""
    points = np.concatenate([cloud.reshape(-1, cloud.shape[-1]) for cloud in clouds])
    return np.stack([points.min(0), points.max(0)])


def measured_bounds(task: Task) -> list[np.ndarray]:
    """The bounds, (d, 2), of each measured landscape in the potential."""
    extents = (part._extent() for _, part in terms(task.potential))
    return [extent for extent in extents if extent is not None]
