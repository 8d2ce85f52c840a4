"""Work, heat and entropy along a policy's episodes, in the conventions of Sekimoto and Seifert.

The energy is E = V + U, where U belongs to a `PotentialControl`. Any other actuator, and a flow,
exert the force η·velocity/μ, whose work is a Stratonovich sum: each displacement is multiplied by
the mean of the forces at its two ends. Heat is positive if it goes into the bath, so on each path

    energy_change = work + other_work − heat
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._budgets import check_scoring_budget
from apic_baselines._evaluation.episodes import Rollout, as_rollout, make_actor, play, scored_starts
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._evaluation.wrapped import Wrapper
from apic_gym import EquilibriumStart, Task, load_task
from apic_gym._interface import Batch, TaskInfo, TaskSource, dynamics, fields, flatten, kernel


@dataclasses.dataclass(frozen=True)
class Thermodynamics:
    """The energy balance of some episodes. Each array has an entry for each episode.

    Attributes:
        work: the work that the actuator does on the particles. For a `PotentialControl` that is
            the change of its energy at fixed positions. For a force F it is the Stratonovich sum
            Σ (F[k] + F[k+1])/2·Δx[k].
        ito_work: the Itô sum Σ F[k]·Δx[k], which is the work of a force that is held during each
            step. It differs from `work` if the force depends on the positions, as under feedback.
            For a `PotentialControl` the two are the same.
        other_work: the work of a flow, and of a potential that changes with time.
        heat: the energy that goes into the bath.
        energy_change: the energy at the end minus that at the start.
        kT: the thermal energy, or None if the noise defines no temperature.
        free_energy_change: ΔF between the equilibria at the start and at the horizon. It is None
            unless the task has an `EquilibriumStart`, no stop, and an equilibrium at its horizon.
    """

    work: np.ndarray
    ito_work: np.ndarray
    other_work: np.ndarray
    heat: np.ndarray
    energy_change: np.ndarray
    kT: float | None
    free_energy_change: float | None

    @property
    def bath_entropy(self) -> np.ndarray | None:
        """The entropy that the bath gains, heat/kT, in units of Boltzmann's constant."""
        return None if self.kT is None else self.heat / self.kT

    @property
    def entropy_production(self) -> np.ndarray | None:
        """The entropy that bath and particles gain, (work + other_work − ΔF)/kT, if ΔF is known.

        It includes the relaxation to equilibrium after the horizon. Feedback can make its mean
        negative, since the entropy of the controller's memory is not counted.
        """
        if self.kT is None or self.free_energy_change is None:
            return None
        return (self.work + self.other_work - self.free_energy_change) / self.kT


def thermodynamics(
    policy: Any,
    task: TaskSource,
    episodes: int = 1000,
    seed: int = 0,
    *,
    wrappers: Sequence[Wrapper] = (),
    action_repeat: int | None = None,
    progress: bool = False,
) -> Thermodynamics:
    """Return the work, heat and entropy of a policy's episodes. The arguments are `evaluate`'s."""
    task, seeds = load_task(task), evaluation_seeds(seed, episodes)
    check_scoring_budget(task, episodes)
    actor, starts = (
        make_actor(policy, task, wrappers, action_repeat),
        scored_starts(task, seeds, False),
    )
    recordings = play(actor, task, seeds, progress, wrappers, starts)
    return balance(task, (as_rollout([each]) for each in recordings))


def balance(task: Task, rollouts: Iterable[Rollout]) -> Thermodynamics:
    """Return the energy balance of all the episodes in `rollouts`."""
    info, rows = TaskInfo(task), []
    with jax.enable_x64():  # Heat is a sum of many small differences between energies.
        precise_task = flatten(task, keeps_precision=True)
    for played in rollouts:
        with jax.enable_x64():
            for x, actions, length in zip(
                played.positions, played.actions, played.lengths, strict=True
            ):
                batches = np.moveaxis(x, 0, -1).astype(float), actions.T.astype(float)
                rows.append(np.asarray(_episode_balance(precise_task, *batches, int(length))))
    has_equilibria = isinstance(task.start, EquilibriumStart) and task.stop is None
    free_energy_change = info.free_energy_change() if has_equilibria else None
    work, ito_work, other_work, heat, energy_change = np.array(rows).T
    return Thermodynamics(
        work, ito_work, other_work, heat, energy_change, info.thermal_energy, free_energy_change
    )


@kernel()
def _episode_balance(task: Task, path: Batch, actions: Array, length: Array) -> Array:
    """Return the five arrays' entries for one path (N, d, n + 1), whose steps form a batch."""
    info, k = TaskInfo(task), jnp.arange(task.n_steps)
    x, after, t, later = path[..., :-1], path[..., 1:], k * task.dt, (k + 1) * task.dt
    first, last, moves = path[..., :1], path[..., -1:], info.space.nearest(after - x)

    def total(each_step: Array) -> Array:
        return jnp.sum(jnp.where(k < length, each_step, 0))

    def work_of(velocity: Batch, at: Batch) -> Array:
        force = task.friction * dynamics.scale_by_mobility(task, at, velocity, -1)
        return total(jnp.sum(force * moves, (0, 1)))

    def potential(x: Batch, t: Any) -> Array:
        return fields.values(task.potential, x, t)

    energy_change = (potential(last, length * task.dt) - potential(first, 0.0))[0]
    heat = total(potential(x, t) - potential(after, t))
    other_work = total(potential(after, later) - potential(after, t))
    if task.flow is not None:
        flows = fields.values(task.flow, x, t), fields.values(task.flow, after, later)
        flow_work = (work_of(flows[0], x) + work_of(flows[1], after)) / 2
        other_work, heat = other_work + flow_work, heat + flow_work

    if actuator := info.potential_control:
        at_ends = fields.values(actuator._final_energy, last)
        held = (at_ends - fields.values(actuator._initial_energy, first))[0]
        released = total(actuator._energies(x, actions) - actuator._energies(after, actions))
        work = held + released
        return jnp.stack([work, work, other_work, heat + released, energy_change + held])

    def velocity(t: Array, x: Batch, actions: Array) -> Batch:
        return dynamics.control_move(task, t, x, info.control_for(actions)) / task.dt

    ito_work = work_of(velocity(t, x, actions), x)
    upcoming = actions[:, jnp.minimum(k + 1, length - 1)]  # The last action holds to the end.
    work = (ito_work + work_of(velocity(later, after, upcoming), after)) / 2
    return jnp.stack([work, ito_work, other_work, heat + work, energy_change])
