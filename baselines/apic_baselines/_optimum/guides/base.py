"""What a guide is, and paths under one."""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.cores import on_all_cores
from apic_baselines._optimum.model import Model, new_key
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    Law,
    Steering,
    Step,
    Values,
    advance,
    as_part,
    drift,
    episode_key,
    gradients,
    noise_scale,
    simulate,
    time_of,
)
from apic_gym._interface.xla import ByIdentity, kernel, normal, on_device

_NUMBERS = 2**23  # In a batch of whole paths: about 30 MB.
_MOST_PATHS = 1280  # More at once overflow the caches, and each gets slower.
_TRIAL_PATHS = 128  # Enough to fill the vector registers, and to rank guides.


class Situation(NamedTuple):
    """What a guide sees of a batch. XLA drops what it does not use.

    Attributes:
        x: the positions.
        drift: the velocity there without a kick.
        landing: where the step would end without a kick.
        downhill: −∇Ψ.
    """

    x: Batch
    drift: Batch
    landing: Batch
    downhill: Batch


class Guide(eqx.Module):
    """A differentiable feedback law: the control at step k."""

    @abc.abstractmethod
    def __call__(self, k: Array, seen: Situation) -> Batch: ...

    def steering(self, k: Array, seen: Situation) -> Steering:
        """The control, with the widths of noise under which to sample. A policy has no widths."""
        return Steering(self(k, seen), jnp.zeros_like(seen.x))


class Uncontrolled(Guide):
    """No control: the paper's choice."""

    def __call__(self, k: Array, seen: Situation) -> Batch:
        return jnp.zeros_like(seen.x)


class FunctionGuide(Guide):
    """A user's function from a step and positions (N, d) to a control (N, d)."""

    held: ByIdentity = eqx.field(static=True)

    def __init__(self, function: Callable[[Any, Any], Any], task: Task) -> None:
        arguments = jax.ShapeDtypeStruct((), "int32"), jax.ShapeDtypeStruct(task.shape, "float32")
        wanted = f"guide must be a JAX function (k, x) that returns a control of shape {task.shape}"
        try:
            result = jax.eval_shape(lambda *both: function(*both), *arguments)
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"{wanted}, but calling it failed: {cause}") from error
        if (shape := getattr(result, "shape", None)) != task.shape:
            raise ValueError(f"{wanted}, but it returns shape {shape}")
        self.held = ByIdentity(function)

    def __call__(self, k: Array, seen: Situation) -> Batch:
        return jax.vmap(self.held.value, (None, -1), -1)(k, seen.x).astype(seen.x.dtype)


def situation(task: Task, k: Array, x: Batch, known_drift: Batch | None = None) -> Situation:
    """What a guide sees at x."""
    t = time_of(task, k)
    velocity = drift(task, t, x) if known_drift is None else known_drift
    return Situation(
        x, velocity, advance(task, t, x, 0.0, velocity), -gradients(task.terminal_cost, x)
    )


def law_of(task: Task, guide: Guide) -> Law:
    """The guide, as `simulate` takes it."""
    return lambda k, x, drift: guide(k, situation(task, k, x, drift))


def controls_at(task: Task, guide: Guide, k: Array, x: Batch) -> Batch:
    """The guide's controls, where each member of the batch is at a step of its own."""

    def control(k: Array, x: Array) -> Array:
        return guide(k, situation(task, k, x[..., None]))[..., 0]

    return jax.vmap(control, (0, -1), -1)(k, x)


def girsanov(task: Task, u: Batch, noise: Batch) -> Values:
    """γ·√(2·D·dt)·u·ξ. Added to a guided path's cost, it makes up for not sampling without u."""
    return task.control_weight * noise_scale(task) * jnp.sum(u * noise, (0, 1))


def path_action(task: Task, step: Step) -> Values:
    """What a step adds to the action S, by which a guided path has the weight exp(−β·S)."""
    return step.costs.cost + girsanov(task, step.control, step.noise)


def path_noise(task: Task, words: Array, count: int, antithetic: bool = False) -> Array:
    """ξ for `count` whole paths, (n, N, d, count), from the two words of a key."""
    return normal(episode_key(words), (task.n_steps, *task.shape, count), antithetic)


@functools.lru_cache(16)  # A controller asks at every decision.
def batch_limit(task: Task) -> int:
    """How many whole paths to hold at once."""
    n_particles, dimension = task.shape
    fields = task.potential, task.running_cost, task.terminal_cost
    is_sparse = all(as_part(field).traits().sparse for field in fields)
    rows = task.n_steps if is_sparse else max(task.n_steps, n_particles)
    return max(2, min(_MOST_PATHS, _NUMBERS // (n_particles * dimension * rows)))


def trial_width(task: Task) -> int:
    """The one width of the batches that are drawn while a guide is built, so as to compile once."""
    return min(_TRIAL_PATHS, batch_limit(task))


def start_batches(model: Model, starts: np.ndarray) -> Iterator[Batch]:
    """Cut starts into batches of one width. The last is filled up from the first starts."""
    width = trial_width(model.task)
    return map(model.batch, np.resize(starts, (-(-len(starts) // width), width, model.size)))


class Sample(NamedTuple):
    """P paths under a guide: positions (P, n + 1, N·d), controls (P, n, N·d), and each one's S."""

    paths: np.ndarray
    controls: np.ndarray
    costs: np.ndarray


def sample(model: Model, guide: Guide, starts: np.ndarray, rng: np.random.Generator) -> Sample:
    """Draw a path from each start. One that diverges costs infinity."""
    chunks, count = _in_batches(model, guide, starts, rng, lambda *drawn: drawn), len(starts)
    x, u, costs = (np.concatenate(each, -1)[..., :count] for each in zip(*chunks, strict=True))
    x, u = (np.moveaxis(a, -1, 0).reshape(count, -1, model.size) for a in (x, u))
    return Sample(x, u, costs.astype(float))


def path_costs(
    model: Model, guide: Guide, starts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The costs of `sample` alone, which take no memory to speak of."""
    chunks = _in_batches(model, guide, starts, rng, lambda x, u, costs: costs)
    return np.concatenate(chunks, dtype=float)[: len(starts)]


def _in_batches(
    model: Model,
    guide: Guide,
    starts: np.ndarray,
    rng: np.random.Generator,
    keep: Callable[..., Any],
) -> list[Any]:
    guide, jobs = on_device(guide), [(x, new_key(rng)) for x in start_batches(model, starts)]
    return on_all_cores(
        lambda job: jax.device_get(keep(*_sample(model.device_task, guide, *job))), jobs
    )


@np.errstate(all="ignore")
def best_guide(
    model: Model,
    guides: Sequence[Guide],
    rng: np.random.Generator,
    starts: np.ndarray | None = None,
    batches: int = 1,
) -> Guide:
    """The guide of least mean cost, all on the same starts and noise. A tie goes to the earlier."""
    count, seed = batches * trial_width(model.task), new_key(rng)
    starts = model.starts(rng, count) if starts is None else np.resize(starts, (count, model.size))
    costs = [path_costs(model, guide, starts, np.random.default_rng(seed)) for guide in guides]
    # With a cap on infinity, the guide with fewer diverged paths still wins.
    return guides[int(np.minimum(costs, 1e30).mean(1).argmin())]


@kernel()
def _sample(task: Task, guide: Guide, x: Batch, words: Array) -> tuple[Array, Array, Values]:
    paths = simulate(
        task,
        law_of(task, guide),
        x,
        path_noise(task, words, x.shape[-1]),
        charge=lambda step: path_action(task, step),
        record=lambda step: (step.x, step.control),
    )
    positions, controls = paths.records
    costs = jnp.where(jnp.isfinite(paths.cost), paths.cost, jnp.inf)
    return jnp.concatenate([positions, paths.end[None]]), controls, costs
