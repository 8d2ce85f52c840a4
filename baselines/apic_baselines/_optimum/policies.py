"""Policies that JAX can trace, and their paths. They work with any actuator and any noise.

A guide returns a force, and so suits only a matched task. A `Policy` returns the env's actions.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.guides.base import Guide, Sample, path_noise, sample, start_batches
from apic_baselines._optimum.model import Model, new_key
from apic_gym import Force, Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, kernel, on_device, simulate


class Policy(eqx.Module):
    """A function from states to actions."""

    @abc.abstractmethod
    def actions(self, task: Task, k: Array, x: Batch) -> Array:
        """Return the actions (m, B) at the steps k (B,) and the positions x (N, d, B)."""


class ConstantPolicy(Policy):
    """A policy that always takes the same `action`, (m,)."""

    action: Any

    def actions(self, task: Task, k: Array, x: Batch) -> Array:
        return jnp.broadcast_to(self.action[:, None], (len(self.action), x.shape[-1]))


class PlanPolicy(Policy):
    """An open-loop policy, which takes the action `plan[k]` in step k. The plan is (n, m)."""

    plan: Any

    def actions(self, task: Task, k: Array, x: Batch) -> Array:
        return jnp.asarray(self.plan)[k].T


def idle_policy(model: Model) -> ConstantPolicy:
    """Return the constant policy that comes nearest to applying no control at the start.

    For a `PotentialControl`, that leaves λ at its initial value.
    """
    info = TaskInfo(model.task)
    if actuator := info.potential_control:
        return ConstantPolicy(actuator._actions_for(actuator.initial))
    x = model.batch(info.start.centre[None])
    return ConstantPolicy(info.nearest_actions(0.0, x, 0 * x)[:, 0])


def paths_under(
    model: Model, law: Guide | Policy, starts: np.ndarray, rng: np.random.Generator
) -> Sample:
    """Play one episode from each flat start. A path that diverges has an infinite cost.

    Under a `Policy`, the result's `controls` are the actions, (P, n, m).
    """
    if isinstance(law, Guide):
        return sample(model, law, starts, rng)
    policy, jobs = on_device(law), [(x, new_key(rng)) for x in start_batches(model, starts)]
    chunks = parallel_map(lambda job: _play(model.device_task, policy, *job), jobs)
    x, actions, costs = (
        np.moveaxis(np.concatenate(each, -1), -1, 0)[: len(starts)]
        for each in zip(*chunks, strict=True)
    )
    return Sample(x.reshape(len(x), -1, model.size), actions, costs.astype(float))


def matched_counterpart(task: Task) -> Task:
    """Return a matched task with this one's landscape, flow and costs, or the task if it is one.

    Its driven coordinates get a free force, and their mean diffusion. It serves code that examines
    the costs or plans without noise. Its optimum says nothing about that of the task itself.
    """
    info = TaskInfo(task)
    if info.is_matched:
        return task
    # A trace of noise tells the planners that paths will stray, and so need feedback.
    diffusion = info.diffusions[info.driven].mean() or 1e-4 * info.diffusions.max()
    return info.detached.replace(
        terminal_cost=dynamics.end_cost_function(task),
        actuator=Force(),
        ambient_diffusion=0.0,
        diffusion=float(diffusion),
        control_weight=task.control_weight or 1.0,
    )


@kernel()
def _play(task: Task, policy: Policy, x: Batch, key_words: Array) -> tuple[Array, Array, Values]:
    def act(k: Array, x: Batch) -> Array:
        return policy.actions(task, jnp.broadcast_to(k, x.shape[-1]), x)

    paths = simulate(
        task,
        lambda k, x, drift: TaskInfo(task).control_for(act(k, x)),
        x,
        path_noise(task, key_words, x.shape[-1]),
        record=lambda step: (step.x, act(step.k, step.x)),
    )
    positions, actions = paths.records
    costs = jnp.where(jnp.isfinite(paths.cost), paths.cost, jnp.inf)
    return jnp.concatenate([positions, paths.end[None]]), actions, costs
