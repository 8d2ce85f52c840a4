"""What a guide is, and the step of a path under one."""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._model import Model, new_key
from apic_gym import Task, _dynamics
from apic_gym._compile import ByIdentity, kernel, on_device
from apic_gym._parts.base import gradients, terms
from apic_gym._parts.landscapes import Landscape
from apic_gym._parts.springs import Springs
from apic_gym._parts.targets import Goal
from apic_gym._types import Batch, Values
from apic_gym._vectors import apart


class Guide(eqx.Module):
    """A feedback law: the control at step k for a batch x, given the drift and −∇Ψ there."""

    @abc.abstractmethod
    def __call__(self, k: Array, x: Batch, force: Batch, pull: Batch) -> Batch: ...


class Uncontrolled(Guide):
    """No control: the paper's choice."""

    def __call__(self, k: Array, x: Batch, force: Batch, pull: Batch) -> Batch:
        return jnp.zeros_like(x)


class FunctionGuide(Guide):
    """A user's function from a step and positions (N, d) to a control (N, d)."""

    held: ByIdentity = eqx.field(static=True)

    def __init__(self, function: Callable[[Any, Any], Any], task: Task) -> None:
        arguments = jax.ShapeDtypeStruct((), "int32"), jax.ShapeDtypeStruct(task.shape, "float32")
        wanted = f"guide must be a JAX function (k, x) that returns a control of shape {task.shape}"
        try:
            shape = getattr(
                jax.eval_shape(lambda *both: function(*both), *arguments), "shape", None
            )
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"{wanted}, but calling it failed: {cause}") from error
        if shape != task.shape:
            raise ValueError(f"{wanted}, but it returns shape {shape}")
        self.held = ByIdentity(function)

    def __call__(self, k: Array, x: Batch, force: Batch, pull: Batch) -> Batch:
        return jax.vmap(self.held.value, (None, -1), -1)(k, x).astype(x.dtype)


def cues(task: Task, x: Batch, force: Batch | None = None) -> tuple[Batch, Batch]:
    """The `force` and the `pull` that a guide is given. XLA drops what it does not use."""
    force = _dynamics.drift(task, x) if force is None else force
    return force, -gradients(task.terminal_cost, x)


def steer(task: Task, guide: Guide, k: Array, x: Batch) -> Batch:
    """The guide's control."""
    return guide(k, x, *cues(task, x))


def girsanov(task: Task, u: Batch, noise: Batch) -> Values:
    """γ·√(2·D·dt)·u·ξ. Added to a guided path's cost, it makes up for not sampling without u."""
    return task.control_weight * _dynamics.noise_scale(task) * jnp.sum(u * noise, (0, 1))


def guided_step(
    task: Task, guide: Guide, k: Array, x: Batch, noise: Batch, force: Batch | None = None
) -> tuple[tuple[Batch, Values], Batch]:
    """Where step k leads under `guide` and what it adds to the path's S, and then the control.

    A caller that has the drift passes it as `force`.
    """
    force, pull = cues(task, x, force)
    u = guide(k, x, force, pull)
    cost = _dynamics.step_costs(task, x, u).cost + girsanov(task, u, noise)
    return (_dynamics.euler_maruyama(task, x, u, noise, force), cost), u


def draw_noise(key: Array, shape: tuple[int, ...], antithetic: bool) -> Array:
    """Standard normal noise. If `antithetic`, the last axis's second half mirrors its first."""
    drawn = (*shape[:-1], (shape[-1] + 1) // 2) if antithetic else shape
    # A flat array, because short axes and mirroring keep XLA from vectorising the draw.
    noise = apart(jax.random.normal(key, (math.prod(drawn),), jnp.float32)).reshape(drawn)
    if not antithetic:
        return noise
    mirrored = noise[..., None, :] * np.array([[1], [-1]], np.float32)
    return mirrored.reshape(*shape[:-1], -1)[..., : shape[-1]]


def batch_limit(task: Task) -> int:
    """How many whole paths to hold at once: about 30 MB of them, and no more than caches like."""
    n_particles, dimension = task.shape
    rows = n_particles if n_particles > task.n_steps and _may_link_all(task) else task.n_steps
    return max(2, min(1280, 2**23 // (n_particles * dimension * rows)))


def _may_link_all(task: Task) -> bool:
    """Whether a step may hold an array over all pairs of particles, as a plain function may."""
    fields = task.potential, task.running_cost, task.terminal_cost
    return not all(
        isinstance(part, Landscape | Goal)
        or (isinstance(part, Springs) and part.cutoff is not None)
        for field in fields
        for _, part in terms(field)
    )


def start_batches(model: Model, starts: np.ndarray) -> Iterator[Batch]:
    """Cut starts into batches of one width. The last is filled up from the first starts."""
    width = min(128, batch_limit(model.task))
    return map(model.batch, np.resize(starts, (-(-len(starts) // width), width, model.size)))


def simulate(
    model: Model, guide: Guide, starts: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sample a path from each start. Returns the paths (B, n + 1, N·d), their controls and S."""
    guide = on_device(guide)
    chunks = [
        _simulate(model.device_task, guide, x, new_key(rng)) for x in start_batches(model, starts)
    ]
    x, u, costs = (np.concatenate(each, -1)[..., : len(starts)] for each in zip(*chunks))  # noqa: B905
    x, u = (np.moveaxis(a, -1, 0).reshape(len(starts), -1, model.size) for a in (x, u))
    return x, u, np.where(np.isfinite(costs), costs, np.inf).astype(float)


@np.errstate(all="ignore")
def best_guide(
    model: Model,
    guides: Sequence[Guide],
    rng: np.random.Generator,
    starts: np.ndarray | None = None,
) -> Guide:
    """The guide of least mean cost, all on the same starts and noise. A tie goes to the earlier."""
    count, seed = min(128, batch_limit(model.task)), new_key(rng)
    starts = model.starts(rng, count) if starts is None else np.resize(starts, (count, model.size))
    costs = [simulate(model, guide, starts, np.random.default_rng(seed))[2] for guide in guides]
    return guides[int(np.minimum(costs, 1e30).mean(1).argmin())]


@kernel()
def _simulate(task: Task, guide: Guide, x: Batch, key: Array) -> tuple[Array, Array, Values]:
    def step(x: Batch, inputs: tuple[Array, Batch]) -> tuple[Batch, tuple[Batch, Batch, Values]]:
        (after, cost), u = guided_step(task, guide, inputs[0], x, inputs[1])
        return after, (x, u, cost)

    noise = draw_noise(_dynamics.episode_key(key), (task.n_steps, *x.shape), antithetic=False)
    end, records = jax.lax.scan(step, x, (jnp.arange(task.n_steps), noise))
    path, u, costs = records
    return jnp.concatenate([path, end[None]]), u, costs.sum(0) + _dynamics.terminal_cost(task, end)
