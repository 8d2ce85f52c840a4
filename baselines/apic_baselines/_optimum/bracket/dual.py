"""The martingale dual, which bounds the optimum from below (Brown, Smith and Sun, 2010).

Let M be the sum over steps of what the critic expects each step's noise to add. Under any policy, M
has mean zero. So the optimum is at least the mean over the noise of

    the minimum over all sequences of actions, with that noise known in advance, of (cost − M).

M charges for the use of that foresight. If the critic is exact, nothing is gained by it. The
minimum is found by gradient descent from several guesses, so the bound is evidence and not proof.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum import relaxation
from apic_baselines._optimum.bracket.networks import Networks
from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.guides.base import path_noise
from apic_baselines._optimum.model import Model, States, new_key
from apic_baselines._optimum.plans import SEGMENTS, random_plans, scores_at
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, kernel

LANES = 64  # The noise paths in one compiled call.
_FIRST_STEP = 0.1  # The root mean square of the first change of the actions, in their typical size.
_MOST_STORED = 2**16  # Beyond so many steps times pairs of particles, a gradient recomputes steps.


class Minima(NamedTuple):
    """The values of cost − M for P noise paths, each (P,).

    Attributes:
        policy: under the networks' policy.
        least: the least that was found.
        halfway: the least that half of the work found.
        visited: states on the paths that attain `least`.
    """

    policy: np.ndarray
    least: np.ndarray
    halfway: np.ndarray
    visited: States


def policy_costs(
    model: Model, networks: Networks, origins: States, rng: np.random.Generator
) -> np.ndarray:
    """Return cost − M for an episode of the policy from each state. It has the cost's mean."""
    jobs = _batches(model, origins, rng, 4 * LANES)
    costs = parallel_map(lambda job: _policy_costs(model.device_task, networks, *job), jobs)
    return np.concatenate(costs, dtype=float)[: len(origins.k)]


def minimise(
    model: Model,
    networks: Networks,
    origins: States,
    plans: np.ndarray,
    iterations: int,
    rng: np.random.Generator,
) -> Minima:
    """Draw a noise path for each state, and minimise cost − M over the actions from there.

    There are three guesses: the policy, the policy with a large random change, and one of the
    open-loop `plans`, which may follow another route.
    """
    shape, count = (LANES, SEGMENTS, plans.shape[-1]), len(origins.k)
    jobs = []
    for batch in _batches(model, origins, rng, LANES):
        sizes = 2 * float(networks.units.action) * 2 ** rng.uniform(-1, 1, (LANES, 1, 1))
        guesses = np.zeros(shape), sizes * random_plans(rng, shape), rng.choice(plans, LANES)
        for guess, feedback in zip(guesses, (1, 1, 0), strict=True):
            offsets = np.moveaxis(guess, 0, -1).astype(np.float32)
            jobs.append((*batch, offsets, np.float32(feedback), np.int32(iterations)))
    results = parallel_map(lambda job: _descend(model.device_task, networks, *job), jobs)
    first, halfway, least, paths = (
        np.concatenate(np.reshape(each, (-1, 3, *each[0].shape)), -1)[..., :count]
        for each in zip(*jax.device_get(results), strict=True)
    )
    paths = paths[least.argmin(0), ..., np.arange(count)].reshape(-1, model.size)
    k = np.tile(np.arange(model.task.n_steps), count)
    visited = States(k, paths).select(np.isfinite(paths).all(1))
    policy, least, halfway = np.array([first[0], least.min(0), halfway.min(0)], float)
    return Minima(policy, least, halfway, visited)


def _batches(model: Model, origins: States, rng: np.random.Generator, lanes: int) -> list[Any]:
    rows = np.resize(np.arange(len(origins.k)), (-(-len(origins.k) // lanes), lanes))
    return [
        (k.astype(np.int32), model.batch(x), new_key(rng)) for k, x in map(origins.select, rows)
    ]


class _Trial(NamedTuple):
    """B episodes with known noise.

    Attributes:
        cost: their cost − M.
        smooth: the same with the critic's value in place of the end of an episode that stops. The
            true cost jumps when an episode stops a step sooner, which a gradient cannot show.
        relaxed, advised: the actions that were taken and the policy's, (n, w, B).
        x: the positions before each step.
    """

    cost: Values
    smooth: Values
    relaxed: Array
    advised: Array
    x: Array


def _trial(
    task: Task,
    networks: Networks,
    first: Array,
    x: Batch,
    noise: Array,
    offsets: Array,
    feedback: Any,
) -> _Trial:
    """Play from the steps `first`, with the actions feedback·(the policy's) + `offsets`.

    With known noise, every sequence of actions has this form. The feedback keeps a change of one
    action from spoiling the rest of the episode, so that descent needs only a few iterations. The
    gradient with respect to an offset is that with respect to its action, even at a limit.
    """

    def step(carry: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[Any, Any]:
        (x, is_over, total, smoothing), (k, noise, offset) = carry, inputs
        t, fixed = dynamics.time_of(task, k), jax.lax.stop_gradient(offset)
        drift = dynamics.drift(task, t, x)
        advised = relaxation.decide(task, networks.scores(task, k, x, drift))
        relaxed = relaxation.project(task, feedback * advised + fixed) + (offset - fixed)
        velocity, cost = relaxation.effect(task, t, x, drift, relaxed)
        landing, widths = relaxation.landing(task, x, velocity), dynamics.noise_widths(task, x)
        value, luck = networks.value_and_luck(task, k, landing, widths, noise)
        after, is_running = relaxation.landing(task, x, velocity, noise), (k >= first) & ~is_over
        stops = is_running & dynamics.in_stop_region(task, after)
        if task.stop is not None:
            smoothing += jnp.where(stops, value + luck - dynamics.terminal_cost(task, after), 0)
        total += jnp.where(is_running, cost - luck, 0)
        carry = jnp.where(is_running, after, x), is_over | stops, total, smoothing
        return carry, (relaxed, advised, x)

    zero, k = jnp.zeros_like(x[0, 0]), jnp.arange(task.n_steps, dtype=jnp.int32)
    is_large = task.n_steps * task.shape[0] ** 2 > _MOST_STORED
    body = jax.checkpoint(step, prevent_cse=False) if is_large else step
    (x, _, total, smoothing), rows = jax.lax.scan(
        body, (x, zero > 0, zero, zero), (k, noise, offsets)
    )
    total += dynamics.terminal_cost(task, x)
    return _Trial(total, total + smoothing, *rows)


@kernel()
def _policy_costs(task: Task, networks: Networks, first: Array, x: Batch, key: Array) -> Values:
    offsets = jnp.zeros((task.n_steps, TaskInfo(task).action_set.n_scores, 1), x.dtype)
    return _trial(task, networks, first, x, path_noise(task, key, len(first)), offsets, 1.0).cost


@kernel()
def _descend(
    task: Task,
    networks: Networks,
    first: Array,
    x: Batch,
    key: Array,
    guess: Array,
    first_feedback: Array,
    iterations: Array,
) -> tuple[Values, Values, Values, Array]:
    """Return cost − M for the guess, its least value halfway and at the end, and the last path.

    This is projected gradient descent with the step sizes of Barzilai and Borwein, in which each
    episode rejects a step that does not help.
    """
    noise, action_set = path_noise(task, key, len(first)), TaskInfo(task).action_set
    later_feedback = float(not action_set.n_choices)  # A discrete policy's jumps would hinder.

    def evaluate(offsets: Array, feedback: Array) -> tuple[Array, _Trial]:
        trial = _trial(task, networks, first, x, noise, offsets, feedback)
        return trial.smooth.sum(), trial

    def iterate(i: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        offsets, best, slopes, rates, costs = state
        feedback = jnp.where(i == 0, first_feedback, later_feedback)
        new_slopes, new = jax.grad(evaluate, has_aux=True)(offsets, feedback)
        new_slopes = jnp.nan_to_num(new_slopes, posinf=0, neginf=0)
        new_slopes -= new_slopes.mean(1, keepdims=True) if action_set.n_choices else 0
        move = new.relaxed - best.relaxed - later_feedback * (new.advised - best.advised)
        curvature = jnp.sum(move * (new_slopes - slopes), (0, 1))
        secant = jnp.where(curvature > 0, jnp.sum(move**2, (0, 1)) / curvature, jnp.inf)
        is_better = (i == 0) | (new.smooth < best.smooth)
        rates = jnp.where(is_better, jnp.clip(secant, rates / 2, 4 * rates), rates / 4)
        size = jnp.sqrt(jnp.mean(new_slopes**2, (0, 1))) + 1e-30
        rates = jnp.where(i == 0, _FIRST_STEP * networks.units.action / size, rates)
        best, slopes = jax.tree.map(
            lambda a, b: jnp.where(is_better, a, b), (new, new_slopes), (best, slopes)
        )
        is_counted = jnp.stack([i == 0, 2 * i < iterations, True])[:, None]
        costs = jnp.where(is_counted, jnp.fmin(costs, new.cost), costs)
        offsets = best.relaxed - rates * slopes - later_feedback * best.advised
        return offsets, best, slopes, rates, costs

    offsets = scores_at(task, guess, jnp.arange(task.n_steps))
    if action_set.n_choices:  # An open-loop guess becomes a sequence of true choices.
        chosen = jax.vmap(lambda scores: relaxation.decide(task, scores))(offsets)
        offsets = jnp.where(first_feedback > 0, offsets, chosen)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, offsets, first_feedback)[1])
    state = offsets, blank, 0 * offsets, blank.cost, jnp.full((3, len(first)), jnp.inf, x.dtype)
    _, best, _, _, costs = jax.lax.fori_loop(0, iterations, iterate, state)
    return costs[0], costs[1], costs[2], best.x
