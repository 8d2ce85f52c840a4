"""Estimate how fast a task can be sampled, by counting its operations.

The estimate sets the budgets of training and sampling. Measured times would make the results differ
between runs with the same seed.
"""

import jax
import jax.numpy as jnp

from apic_baselines._optimum.guides.base import guide_inputs
from apic_baselines._optimum.learning.structure import Structure
from apic_baselines._optimum.model import Model
from apic_gym import Task
from apic_gym._interface import Batch, fields

# The times that make up one step of one path, on one core of an AMD EPYC.
_UNIT_SECONDS = 2.4e-7  # Evaluating the network for one unit: a particle or a coordinate.
_LINKED_UNIT_SECONDS = 3.9e-7  # The same, if the network also reads the unit's neighbours.
_OPERATION_SECONDS = 1.5e-10  # One arithmetic operation in the task's own functions.
_OVERHEAD_SECONDS = 2e-7  # The remainder, which does not depend on the task.
_BATCH_SIZE = 8


def steps_per_second(model: Model, structure: Structure) -> float:
    """Estimate how many single-path time steps one core samples per second with a learned guide."""
    per_unit = _UNIT_SECONDS if structure.links is None else _LINKED_UNIT_SECONDS
    network = len(structure.kinds) * per_unit
    return 1 / (_OVERHEAD_SECONDS + network + _OPERATION_SECONDS * count_operations(model))


def count_operations(model: Model) -> float:
    """Count the operations that evaluate the drift, the running cost and ∇Ψ at one configuration.

    The count comes from XLA's cost analysis, which needs no compilation.
    """

    def physics(task: Task, x: Batch) -> object:
        return guide_inputs(task, jnp.int32(0), x), fields.values(task.running_cost, x)

    x = jax.ShapeDtypeStruct((*model.task.shape, _BATCH_SIZE), jnp.float32)
    counts = jax.jit(physics).lower(model.device_task.tree, x).cost_analysis() or {}
    # An exponential takes about as long as ten multiplications.
    return (counts.get("flops", 0) + 10 * counts.get("transcendentals", 0)) / _BATCH_SIZE
