"""The interface of a guide, and functions that sample paths under a guide.

A guide is the feedback law under which the importance sampler draws paths. A path has the
importance weight exp(−β·S), where the path cost S is the task's cost plus the Girsanov term.
"""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.model import Model, new_key
from apic_gym import Task
from apic_gym._interface import (
    Batch,
    ByIdentity,
    ControlWithNoise,
    Step,
    Values,
    dynamics,
    episode_key,
    fields,
    kernel,
    on_device,
    simulate,
    vectors,
)

_MAX_BATCH_ENTRIES = 2**23  # The most numbers in a batch of whole paths, which is about 30 MB.
_MAX_BATCH_PATHS = 1280  # A larger batch overflows the CPU's caches, and takes longer per path.
_TRIAL_PATHS = 128  # Enough to fill the vector registers, and to rank guides.


class GuideInputs(NamedTuple):
    """The inputs of a feedback law (a guide), for B configurations of N particles, (N, d, B).

    XLA does not compute the fields that a guide leaves unused.

    Attributes:
        x: the positions.
        drift: the velocity at x without control or noise.
        landing: the positions after one step from x without control or noise.
        downhill: −∇Ψ, the direction in which the terminal cost falls fastest.
    """

    x: Batch
    drift: Batch
    landing: Batch
    downhill: Batch


class Guide(eqx.Module):
    """A differentiable feedback law. Calling it returns the control (N, d, B) at step k."""

    @abc.abstractmethod
    def __call__(self, k: Array, inputs: GuideInputs) -> Batch: ...

    def steering(self, k: Array, inputs: GuideInputs) -> ControlWithNoise:
        """Return the control, and the logarithm of a factor for each coordinate's noise.

        The factors apply only in importance sampling, since a policy cannot change the noise. By
        default they are all 1.
        """
        return ControlWithNoise(self(k, inputs), jnp.zeros_like(inputs.x))


class Uncontrolled(Guide):
    """The guide whose control is always zero. The paper samples its paths this way."""

    def __call__(self, k: Array, inputs: GuideInputs) -> Batch:
        return jnp.zeros_like(inputs.x)


class FunctionGuide(Guide):
    """A guide that wraps a user's function from a step k and positions (N, d) to a control (N, d).

    The constructor raises ValueError if JAX cannot trace the function, or if its result has the
    wrong shape.
    """

    held: ByIdentity = eqx.field(static=True)

    def __init__(self, function: Callable[[Any, Any], Any], task: Task) -> None:
        arguments = jax.ShapeDtypeStruct((), "int32"), jax.ShapeDtypeStruct(task.shape, "float32")
        wanted = f"guide must be a JAX function (k, x) that returns a control of shape {task.shape}"
        try:
            result = jax.eval_shape(lambda *inputs: function(*inputs), *arguments)
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"{wanted}, but calling it failed: {cause}") from error
        if (shape := getattr(result, "shape", None)) != task.shape:
            raise ValueError(f"{wanted}, but it returns shape {shape}")
        self.held = ByIdentity(function)

    def __call__(self, k: Array, inputs: GuideInputs) -> Batch:
        return jax.vmap(self.held.value, (None, -1), -1)(k, inputs.x).astype(inputs.x.dtype)


def guide_inputs(task: Task, k: Array, x: Batch, known_drift: Batch | None = None) -> GuideInputs:
    """Return what a feedback law reads at positions x and step k.

    `known_drift` is the drift at x, if the caller has it already. Otherwise it is computed.
    """
    t = dynamics.time_of(task, k)
    velocity = dynamics.drift(task, t, x) if known_drift is None else known_drift
    return GuideInputs(
        x,
        velocity,
        dynamics.advance(task, t, x, 0.0, velocity),
        -fields.gradients(task.terminal_cost, x),
    )


def law_of(task: Task, guide: Guide) -> Callable[[Array, Batch, Batch], Batch]:
    """Wrap the guide as a control law (k, x, drift) → u, the form that `simulate` takes."""
    return lambda k, x, drift: guide(k, guide_inputs(task, k, x, drift))


def controls_at(task: Task, guide: Guide, k: Array, x: Batch) -> Batch:
    """Return the guide's controls for a batch x whose members are at different steps k, (B,)."""

    def control(k: Array, x: Array) -> Array:
        return guide(k, guide_inputs(task, k, x[..., None]))[..., 0]

    return jax.vmap(control, (0, -1), -1)(k, x)


def girsanov(task: Task, u: Batch, noise: Batch) -> Values:
    """Return one step's Girsanov term γ·√(2·D·dt)·u·ξ, where ξ is the standard normal `noise`.

    With the control cost, this term makes up the log-likelihood ratio of the controlled and the
    uncontrolled step, divided by β. It corrects for sampling under the control u.
    """
    return task.control_weight * dynamics.noise_scale(task) * jnp.sum(u * noise, (0, 1))


def step_path_cost(task: Task, step: Step) -> Values:
    """Return one step's contribution to the path cost S: its cost plus its Girsanov term.

    A path that was sampled under a guide has the importance weight exp(−β·S).
    """
    return step.costs.cost + girsanov(task, step.control, step.noise)


def path_noise(task: Task, key_words: Array, count: int, antithetic: bool = False) -> Array:
    """Draw standard normal noise ξ for `count` paths of n steps, (n, N, d, count).

    `key_words` is a random key from `new_key`. If `antithetic`, the second half of the paths gets
    the negative of the first half's noise.
    """
    return vectors.normal(episode_key(key_words), (task.n_steps, *task.shape, count), antithetic)


@functools.lru_cache(16)  # Controllers call this at every decision.
def batch_limit(task: Task) -> int:
    """Return the largest number of whole paths of this task to simulate in one batch.

    The limit keeps the largest array to about 30 MB, and the batch within the CPU's caches.
    """
    n_particles, dimension = task.shape
    functions = task.potential, task.running_cost, task.terminal_cost
    is_sparse = all(fields.traits(field).sparse for field in functions)
    # The largest array is over the steps or, unless interactions are sparse, over all pairs.
    rows = task.n_steps if is_sparse else max(task.n_steps, n_particles)
    return max(2, min(_MAX_BATCH_PATHS, _MAX_BATCH_ENTRIES // (n_particles * dimension * rows)))


def trial_batch_size(task: Task) -> int:
    """Return the number of paths in each batch that is sampled while guides are built and compared.

    All such batches have the same size, so that their code compiles only once.
    """
    return min(_TRIAL_PATHS, batch_limit(task))


def start_batches(model: Model, starts: np.ndarray) -> Iterator[Batch]:
    """Split starts (P, N·d) into batches (N, d, B) of `trial_batch_size` members each.

    The last batch is padded by repeating the first starts.
    """
    width = trial_batch_size(model.task)
    n_batches = -(-len(starts) // width)
    return map(model.batch, np.resize(starts, (n_batches, width, model.size)))


class Sample(NamedTuple):
    """P paths of n steps that were sampled under a feedback law (a guide).

    Attributes:
        paths: the positions, (P, n + 1, N·d).
        controls: the guide's controls, (P, n, N·d).
        costs: each path's cost plus the Girsanov term that corrects for sampling under a control,
            (P,). This is the path cost S, and exp(−β·S) is the path's importance weight.
    """

    paths: np.ndarray
    controls: np.ndarray
    costs: np.ndarray


def sample(model: Model, guide: Guide, starts: np.ndarray, rng: np.random.Generator) -> Sample:
    """Sample one path under the guide from each start. A path that diverges has infinite cost."""
    chunks = _sample_in_batches(model, guide, starts, rng, lambda *drawn: drawn)
    count = len(starts)
    x, u, costs = (np.concatenate(each, -1)[..., :count] for each in zip(*chunks, strict=True))
    x, u = (np.moveaxis(a, -1, 0).reshape(count, -1, model.size) for a in (x, u))
    return Sample(x, u, costs.astype(float))


def path_costs(
    model: Model, guide: Guide, starts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Sample paths as `sample` does, but keep only their path costs (P,), to save memory."""
    chunks = _sample_in_batches(model, guide, starts, rng, lambda x, u, costs: costs)
    return np.concatenate(chunks, dtype=float)[: len(starts)]


def _sample_in_batches(
    model: Model,
    guide: Guide,
    starts: np.ndarray,
    rng: np.random.Generator,
    keep: Callable[..., Any],
) -> list[Any]:
    """Sample one path from each start under the feedback law `guide`, on all cores.

    Returns `keep(positions, controls, costs)` for each batch, with the paths on the last axis. The
    last batch is padded with extra paths, which the caller must drop.
    """
    guide = on_device(guide)
    jobs = [(x, new_key(rng)) for x in start_batches(model, starts)]
    return parallel_map(
        lambda job: jax.device_get(keep(*_sample_batch(model.device_task, guide, *job))), jobs
    )


@np.errstate(all="ignore")
def best_guide(
    model: Model,
    guides: Sequence[Guide],
    rng: np.random.Generator,
    starts: np.ndarray | None = None,
    batches: int = 1,
) -> Guide:
    """Return the feedback law in `guides` with the lowest mean cost on `batches` trial batches.

    All guides get the same starts and noise, and the earlier guide wins a tie. Without `starts`,
    the starts are drawn from the task.
    """
    count, seed = batches * trial_batch_size(model.task), new_key(rng)
    starts = model.starts(rng, count) if starts is None else np.resize(starts, (count, model.size))
    costs = [path_costs(model, guide, starts, np.random.default_rng(seed)) for guide in guides]
    # Cap the infinite costs of diverged paths, so that the guide with fewer of them wins.
    return guides[int(np.minimum(costs, 1e30).mean(1).argmin())]


@kernel()
def _sample_batch(
    task: Task, guide: Guide, x: Batch, key_words: Array
) -> tuple[Array, Array, Values]:
    """Simulate B paths of n steps from the starts x, under the feedback law `guide`.

    Returns the positions (n + 1, N, d, B), the controls (n, N, d, B) and the costs (B,). A cost
    includes the Girsanov term of importance sampling, and is infinite if the path diverged.
    """
    paths = simulate(
        task,
        law_of(task, guide),
        x,
        path_noise(task, key_words, x.shape[-1]),
        step_cost=lambda step: step_path_cost(task, step),
        record=lambda step: (step.x, step.control),
    )
    positions, controls = paths.records
    costs = jnp.where(jnp.isfinite(paths.cost), paths.cost, jnp.inf)
    return jnp.concatenate([positions, paths.end[None]]), controls, costs
