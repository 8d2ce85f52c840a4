"""Extract a task's landscape, and evaluate its potential along paths and on grids."""

import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.model import Model
from apic_gym import Part, Task, load_task
from apic_gym._interface import fields, kernel

VALLEYS = np.array([[-0.28, 0.04], [-0.08, -0.39]])  # The bottoms of the two valleys.
_CHUNK_SIZE = 1024
_ZERO_POTENTIAL = fields.as_part(Task.potential)  # The default potential of a task.


def landscape(task: Task) -> Part:
    """Return the paper's V_s: the task's potential without the interactions between particles."""
    parts = [f * part for f, part in fields.terms(task.potential) if part.traits().landscape]
    return sum(parts, _ZERO_POTENTIAL)


def load_on_two_valleys(preset: str) -> Task:
    """Load a preset, and replace its wells with the landscape of `two-valleys`.

    The wells are replaced both in the potential and in the running cost.
    """
    task = load_task(preset)
    valleys = landscape(load_task("two-valleys"))

    def swap_landscape(field: Part) -> Part:
        return sum(
            (f * (valleys if p.traits().landscape else p) for f, p in fields.terms(field)),
            _ZERO_POTENTIAL,
        )

    changes = {
        name: swap_landscape(fields.as_part(getattr(task, name)))
        for name in ("potential", "running_cost")
    }
    return task.replace(**changes)


def single_particle_task(task: Task, **changes: object) -> Task:
    """Return the task for a single particle on the same landscape, with `changes` applied.

    The particle starts where the first particle does, or at the centre of its random start.
    """
    centre = getattr(task.start, "centre", task.start)[:1]
    return task.replace(**{"potential": landscape(task), "start": centre} | changes)


def energy(potential: Part, x: np.ndarray) -> np.ndarray:
    """Evaluate a potential at positions (..., particles, d), and return an array of shape (...)."""
    rows = np.asarray(x, np.float32).reshape(-1, *x.shape[-2:])
    # Evaluate in chunks of one size, so that JAX compiles only once. The last chunk is padded with
    # repeated rows, whose results are dropped.
    n_chunks = -(-len(rows) // _CHUNK_SIZE)
    padded = np.resize(rows, (n_chunks, _CHUNK_SIZE, *rows.shape[1:]))
    chunks = [_batch_energy(potential, np.moveaxis(chunk, 0, -1)) for chunk in padded]
    return np.concatenate(chunks, dtype=float)[: len(rows)].reshape(x.shape[:-2])


def landscape_heights(task: Task, points: np.ndarray) -> np.ndarray:
    """Evaluate the task's landscape V_s at points (..., d), and return an array of shape (...)."""
    return energy(landscape(task), points[..., None, :])


def landscape_slopes(task: Task, points: np.ndarray) -> np.ndarray:
    """Return the magnitude |∇V_s| of the landscape's gradient at points (..., d)."""
    return task.friction * np.linalg.norm(
        Model(single_particle_task(task)).fields(points).drift, axis=-1
    )


@kernel()
def _batch_energy(potential: Part, x: Array) -> Array:
    return fields.values(potential, x)
