"""Routes of least cost for one particle without noise, found with no use of their equation."""

import dataclasses

import numpy as np

from apic_baselines._apps.paper.experiments.fields import landscape, lone_particle
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.routes.search import find_routes
from apic_gym import Target, Task, load_task
from apic_gym._interface.support import TaskSource

_PIN = Target(weight=5000.0)  # Stiff enough to fix the end at the origin.


@dataclasses.dataclass(frozen=True)
class Mirror:
    """The best routes (n + 1, d) to the origin, on a task's landscape V and on −V."""

    task: Task
    path: np.ndarray
    mirrored: np.ndarray

    def accelerations(self) -> tuple[np.ndarray, np.ndarray]:
        """ẍ by second differences, and ∇²V·∇V/η², at the route's inner points."""
        model, inner = Model(self.task), self.path[1:-1]
        force = model.fields(inner).drift
        jacobian = model.expand(inner).jacobian
        observed = np.diff(self.path, 2, axis=0) / self.task.dt**2
        return observed, np.einsum("kij,kj->ki", jacobian, force)


def mirror(source: TaskSource, refinement: int = 4) -> Mirror:
    """Search both landscapes independently, with steps `refinement` times finer than the task's."""
    task = load_task(source)
    task = lone_particle(
        task, terminal_cost=_PIN, diffusion=0.0, control_weight=1.0, dt=task.dt / refinement
    )
    paths = []
    for seed, sign in enumerate((1.0, -1.0)):
        model = Model(task.replace(potential=sign * landscape(task)))
        rng = np.random.default_rng(seed)
        paths.append(find_routes(model, model.starts(rng, 1), rng, effort=refinement)[0][0].path)
    return Mirror(task, *paths)
