"""How fast a task is sampled, by counting operations. With a clock, no result would repeat."""

import jax
import jax.numpy as jnp

from apic_baselines._optimum.guides.base import situation
from apic_baselines._optimum.learning.structure import Structure
from apic_baselines._optimum.model import Model
from apic_gym import Task
from apic_gym._interface import Batch, values

# In seconds, on one core of an AMD EPYC.
_UNIT = 2.4e-7  # For the network, on each unit.
_LINKED_UNIT = 3.9e-7  # The same, where it also listens to the neighbours.
_OPERATION = 1.5e-10  # For each operation of the task's own functions.
_OVERHEAD = 2e-7  # For each path.
_BATCH = 8


def steps_per_second(model: Model, structure: Structure) -> float:
    """Of single paths under a learned guide."""
    network = len(structure.kinds) * (_UNIT if structure.links is None else _LINKED_UNIT)
    return 1 / (_OVERHEAD + network + _OPERATION * _operations(model))


def _operations(model: Model) -> float:
    """Of the force, q and ∇Ψ at one position. To count them compiles nothing."""

    def physics(task: Task, x: Batch) -> object:
        return situation(task, jnp.int32(0), x), values(task.running_cost, x)

    x = jax.ShapeDtypeStruct((*model.task.shape, _BATCH), jnp.float32)
    counts = jax.jit(physics).lower(model.device_task.tree, x).cost_analysis() or {}
    # An exponential takes about as long as ten multiplications.
    return (counts.get("flops", 0) + 10 * counts.get("transcendentals", 0)) / _BATCH
