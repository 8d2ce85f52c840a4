"""Find noiseless optimal paths of one particle by minimising the cost directly.

The search does not use the paper's equation of motion, so the paths can test that equation.
"""

import dataclasses

import numpy as np

from apic_baselines._apps.paper.experiments.fields import landscape, single_particle_task
from apic_baselines._optimum.model import Model
from apic_baselines._optimum.routes.search import find_routes
from apic_gym import Target, Task, load_task
from apic_gym._interface import TaskSource

_STIFF_TARGET = Target(weight=5000.0)  # Stiff enough to fix the end at the origin.


@dataclasses.dataclass(frozen=True)
class MirroredRoutes:
    """The optimal paths (n + 1, d) to the origin: `path` on the landscape V, `mirrored` on −V."""

    task: Task
    path: np.ndarray
    mirrored: np.ndarray

    def accelerations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the observed and the predicted acceleration at the interior points of `path`.

        The observed ẍ comes from second differences, and the prediction is ∇²V·∇V/η², for the
        potential V and the friction η. Both have shape (n − 1, d), for a path of n steps.
        """
        model = Model(self.task)
        inner = self.path[1:-1]
        force = model.fields(inner).drift
        jacobian = model.expand(inner).jacobian
        observed = np.diff(self.path, 2, axis=0) / self.task.dt**2
        return observed, np.einsum("kij,kj->ki", jacobian, force)


def find_mirrored_routes(source: TaskSource, refinement: int = 4) -> MirroredRoutes:
    """Find one particle's noiseless optimal path on a task's landscape V, and separately on −V.

    Both paths end at the origin. The time step is the task's divided by `refinement`, which also
    multiplies the budget of the search.
    """
    task = load_task(source)
    task = single_particle_task(
        task,
        terminal_cost=_STIFF_TARGET,
        diffusion=0.0,
        control_weight=1.0,
        dt=task.dt / refinement,
    )
    paths = []
    for seed, sign in enumerate((1.0, -1.0)):
        model = Model(task.replace(potential=sign * landscape(task)))
        rng = np.random.default_rng(seed)
        routes_by_start = find_routes(model, model.starts(rng, 1), rng, effort=refinement)
        paths.append(routes_by_start[0][0].path)  # The cheapest path from the only start.
    return MirroredRoutes(task, *paths)
