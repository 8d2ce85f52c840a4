"""Narrowing a bracket: train, measure the gap between its ends, and train further if it is wide."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from apic_baselines._optimum.averaging import mean_of
from apic_baselines._optimum.bracket import dual, training
from apic_baselines._optimum.bracket.jumps import has_jumps
from apic_baselines._optimum.bracket.networks import Networks, new_networks
from apic_baselines._optimum.methods.sampling.speed import count_operations
from apic_baselines._optimum.model import Model, States
from apic_baselines._optimum.plans import Plans, search_plans
from apic_baselines._optimum.policies import idle_policy, paths_under
from apic_baselines._optimum.problem import Problem
from apic_baselines._optimum.result import one_percent
from apic_baselines._optimum.time_step import time_step_warning
from apic_gym._interface import checks

# The times of one step of one path in training, on one core of an AMD EPYC: for each weight of the
# networks, and for each operation of the task's own functions. Measured times would make the result
# differ between runs with the same seed.
_WEIGHT_SECONDS, _OPERATION_SECONDS = 4.2e-10, 6e-10
_NARROW_PERCENT = 0.4  # Training stops at this gap. With the errors, that is within 1%.
_WIDE_PERCENT, _LESSER_TRUSTS = 10, (0.5, 0.0)  # Beyond that gap, a weaker penalty is tried too.
_PRECISE_PERCENT = 0.05  # The standard error at which an end is measured well enough.
_FEWEST_PATHS = 512  # A few paths cause much of the gap, and a smaller sample often misses them.


class BracketSettings(NamedTuple):
    """The budgets of a bracket. Times are nominal seconds of one core, at an effort of 1.

    Attributes:
        training_seconds: the length of each period of training.
        most_updates: the most updates in a nominal second, which binds on small tasks.
        dual_seconds: the most time for the final minimisations.
        iterations: those of each minimisation.
        widths: the units in each hidden layer of the networks.
    """

    training_seconds: tuple[float, ...] = 12, 36, 120
    most_updates: float = 45
    dual_seconds: float = 60
    iterations: int = 32
    widths: tuple[int, ...] = 64, 64, 64


@dataclasses.dataclass(frozen=True)
class Bracket:
    """Bounds on the least expected cost of any policy in the env.

    Attributes:
        lower, upper: the dual bound, and the measured cost of the policy `networks`.
        doubt: by how much `lower` may be too high, because its minimisations are unfinished.
        allowance: what has been taken off `lower`, because the task has a stop or a jump.
        plans: the best open-loop plans, as in `Plans`.
        warning: the message for the user if dt is too long for the landscape.
    """

    lower: float
    lower_stderr: float
    doubt: float
    allowance: float
    upper: float
    upper_stderr: float
    networks: Networks
    plans: np.ndarray
    warning: str


def solve(problem: Problem, settings: BracketSettings = BracketSettings()) -> Bracket:  # noqa: B008
    """Bracket the optimum of any task."""
    model, task, rng = problem.model, problem.model.task, problem.rng
    problem.report("searching for open-loop plans")
    plans = search_plans(model, rng)
    if np.isfinite(plans.costs).mean() < 0.5:
        raise checks.divergence_error(task.dt, "under every plan that was tried")
    idle = paths_under(model, idle_policy(model), model.starts(rng, 64), rng).costs.mean()
    networks = new_networks(model, plans, idle, settings.widths, rng)
    weights = sum(matrix.size for matrix in (*networks.actor, *networks.critic))
    step_seconds = _WEIGHT_SECONDS * weights + _OPERATION_SECONDS * count_operations(model)
    networks = _trained(problem, networks, plans, step_seconds, settings)

    # Both ends are measured on fresh noise, so that choosing the networks has not biased them.
    problem.report("measuring the best policy")
    budget = problem.effort * settings.dual_seconds / (step_seconds * task.n_steps)
    costs = _policy_costs(problem, networks, 3 * budget)  # Such an episode needs no gradients.
    problem.report("minimising with foresight")
    upper, batches = mean_of(costs), []
    most = max(budget / (3 * settings.iterations), 2 * dual.LANES)
    while True:
        origins = _starts(problem, 2 * dual.LANES)
        minima = dual.minimise(model, networks, origins, plans.plans, settings.iterations, rng)
        batches.append(minima[:3])
        policy, least, halfway = np.concatenate(batches, 1)
        gap = mean_of(policy - least)
        is_precise = len(least) >= _FEWEST_PATHS and _is_precise(
            problem, gap.stderr, upper.value, gap.value
        )
        if is_precise or len(least) >= most:
            break
    if not np.isfinite(upper.value + gap.value):
        raise checks.divergence_error(task.dt, "under the best policy that was found")
    allowance = 0.0
    percent = one_percent(task, upper.value)
    if task.stop is not None or has_jumps(model, plans.paths, percent, rng):
        # Descent cannot see a jump, so it misses some of what foresight could gain. What the
        # penalty leaves of the cost's luck shows how much that may be. Nor can it see what a stop
        # one step sooner would save.
        step = task.dt * np.abs(model.fields(plans.route).running).max() * (task.stop is not None)
        allowance = _luck(model, networks, rng) + max(2 * percent, float(step))
    return Bracket(
        lower=upper.value - gap.value - allowance,
        lower_stderr=float(np.hypot(upper.stderr, gap.stderr)),
        doubt=float(np.mean(halfway - least)),
        allowance=allowance,
        upper=upper.value,
        upper_stderr=upper.stderr,
        networks=jax.device_get(networks),
        plans=plans.plans,
        warning=time_step_warning(model, networks, rng),
    )


def _trained(
    problem: Problem, networks: Networks, plans: Plans, seconds: float, settings: BracketSettings
) -> Networks:
    """Train in periods of growing length, and return the best actor with the best critic.

    A later period also trains where the dual's paths went, since the critic is wrong there.
    """
    model, task, rng = problem.model, problem.model.task, problem.rng
    learner = training.new_learner(model, networks, rng)
    x = np.concatenate([plans.paths, plans.others])[:, :-1].reshape(-1, model.size)
    pool = States(np.resize(np.arange(task.n_steps), len(x)), x).select(np.isfinite(x).all(1))
    samples = training.LANES * min(task.n_steps, training.STRETCH)
    rate = problem.effort * min(1 / (seconds * samples), settings.most_updates)
    origins, seed = _starts(problem, 2 * dual.LANES), rng.integers(2**32)
    trials: list[tuple[Networks, dual.Minima]] = []

    def try_out(networks: Networks) -> dual.Minima:
        iterations, same_noise = settings.iterations // 2, np.random.default_rng(seed)
        found = dual.minimise(model, networks, origins, plans.plans, iterations, same_noise)
        trials.append((networks, found))
        return found

    for length in settings.training_seconds:
        updates = int(rate * length)
        learner = training.train(model, learner, plans.plans[0], pool, updates, rng, problem.report)
        problem.report("minimising with foresight")
        found = try_out(learner.networks)
        gap, pool = np.mean(found.policy - found.least), found.visited
        if gap <= _NARROW_PERCENT * problem.tolerance(found.policy.mean()):
            break
    if gap > _WIDE_PERCENT * problem.tolerance(found.policy.mean()):
        for trust in _LESSER_TRUSTS:
            try_out(dataclasses.replace(learner.networks, trust=jnp.float32(trust)))
    bounds = np.nan_to_num([minima.least.mean() for _, minima in trials], nan=-np.inf)
    best_critic, _ = trials[int(bounds.argmax())]
    actors = [each for each, _ in trials if each.trust == 1]
    many = _starts(problem, 1024)
    costs = [
        dual.policy_costs(model, replaced, many, np.random.default_rng(seed)).mean()
        for replaced in (dataclasses.replace(best_critic, actor=each.actor) for each in actors)
    ]
    best_actor = actors[int(np.nan_to_num(costs, nan=np.inf).argmin())].actor
    return dataclasses.replace(best_critic, actor=best_actor)


def _policy_costs(problem: Problem, networks: Networks, most: float) -> np.ndarray:
    """Return cost − M for ever more episodes, until their mean is precise or there are `most`."""
    costs = np.empty(0)
    while True:
        origins = _starts(problem, max(len(costs), 1024))
        costs = np.append(costs, dual.policy_costs(problem.model, networks, origins, problem.rng))
        mean = mean_of(costs)
        if 2 * len(costs) > min(most, 2**18) or _is_precise(problem, mean.stderr, mean.value):
            return costs


def _is_precise(problem: Problem, stderr: float, cost: float, gap: float = 0.0) -> bool:
    """A wide bracket needs its width only to a twentieth."""
    return not stderr > max(_PRECISE_PERCENT * problem.tolerance(cost), gap / 20)


def _starts(problem: Problem, count: int) -> States:
    return States(np.zeros(count, int), problem.model.starts(problem.rng, count))


def _luck(model: Model, networks: Networks, rng: np.random.Generator) -> float:
    """Return the standard deviation of the policy's cost − M, between episodes from one start."""
    x = model.starts(rng, 128).repeat(8, 0)
    costs = dual.policy_costs(model, networks, States(np.zeros(len(x), int), x), rng)
    return float(np.sqrt(costs.reshape(-1, 8).var(1, ddof=1).mean()))
