"""A task's potential along paths and on grids."""

import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.model import Model
from apic_gym import Part, Task, load_task
from apic_gym._interface import as_part, terms, values
from apic_gym._interface.xla import kernel

VALLEYS = np.array([[-0.28, 0.04], [-0.08, -0.39]])  # The bottoms of the two valleys.
_CHUNK = 1024
_FLAT = as_part(Task.potential)  # What a task has if V is left out.


def landscape(task: Task) -> Part:
    """V_s: the potential without its interactions."""
    parts = [f * part for f, part in terms(task.potential) if part.traits().landscape]
    return sum(parts, _FLAT)


def between_two_valleys(preset: str) -> Task:
    """A preset, with the landscape of `two-valleys` in place of its wells, in V and in q."""
    task, valleys = load_task(preset), landscape(load_task("two-valleys"))

    def moved(field: Part) -> Part:
        return sum((f * (valleys if p.traits().landscape else p) for f, p in terms(field)), _FLAT)

    fields = {name: moved(as_part(getattr(task, name))) for name in ("potential", "running_cost")}
    return task.replace(**fields)


def lone_particle(task: Task, **changes: object) -> Task:
    """The task of one particle on the same landscape, from the centre of the start."""
    centre = getattr(task.start, "centre", task.start)[:1]
    return task.replace(**{"potential": landscape(task), "start": centre} | changes)


def energy(potential: Part, x: np.ndarray) -> np.ndarray:
    """V at positions (..., N, d)."""
    rows = np.asarray(x, np.float32).reshape(-1, *x.shape[-2:])
    padded = np.resize(rows, (-(-len(rows) // _CHUNK), _CHUNK, *rows.shape[1:]))
    chunks = [_energy(potential, np.moveaxis(chunk, 0, -1)) for chunk in padded]
    return np.concatenate(chunks, dtype=float)[: len(rows)].reshape(x.shape[:-2])


def heights(task: Task, points: np.ndarray) -> np.ndarray:
    """V_s at points (..., d)."""
    return energy(landscape(task), points[..., None, :])


def slopes(task: Task, points: np.ndarray) -> np.ndarray:
    """|∇V_s| at points (..., d)."""
    return task.friction * np.linalg.norm(Model(lone_particle(task)).fields(points).drift, axis=-1)


@kernel()
def _energy(potential: Part, x: Array) -> Array:
    return values(potential, x)
