"""Score several policies on the same episodes of one task."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from apic_baselines._agents.loading import load_user_agent
from apic_baselines._apps.names import short_names
from apic_baselines._controllers.registry import make_policy, options_of
from apic_baselines._evaluation.action_repeat import HeldPolicy
from apic_baselines._evaluation.episodes import play_trial_episode
from apic_baselines._evaluation.intervals import mean
from apic_baselines._evaluation.regret import disproof_message, mark_unreliable, regret
from apic_baselines._evaluation.scores import Evaluation, adjusted_cost, evaluate
from apic_baselines._evaluation.wrapped import Wrapper
from apic_baselines._optimum.result import Optimum
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface import Progress


@dataclasses.dataclass(frozen=True)
class PolicyEntry:
    """A policy to score: a function that builds it, and the Gymnasium wrappers that it needs."""

    build: Callable[[], Any]
    wrappers: Sequence[Wrapper] = ()


def controller_entries(
    names: Sequence[str], task: Task, seed: int, effort: float = 1.0
) -> dict[str, PolicyEntry]:
    """Return an entry for each named built-in controller. None is built until it is scored."""

    def build(name: str) -> Any:
        options = {"effort": effort} if "effort" in options_of(name) else {}
        return make_policy(name, task, seed, **options)

    return {name: PolicyEntry(functools.partial(build, name)) for name in names}


def load_user_agents(
    sources: Sequence[str],
    task: Task,
    seed: int,
    taken: Collection[str],
    wrappers: Sequence[Wrapper] = (),
    steps: int | None = None,
    action_repeat: int | None = None,
) -> dict[str, PolicyEntry]:
    """Load the user's agents, and return an entry for each one by its label.

    A label that is in `taken` gets the suffix " (agent)". Each agent plays a trial episode where
    possible, so that a broken one raises before any long work starts. `action_repeat` replaces
    the number of steps for which each agent holds an action.
    """
    entries = {}
    for source, label in short_names(sources).items():
        with Progress(f"loading {label}", often_brief=True):
            agent = load_user_agent(source, task, seed, wrapped=bool(wrappers), steps=steps)
            if action_repeat is not None:
                agent = HeldPolicy(agent, action_repeat)
            play_trial_episode(agent, task, wrappers)
        label += " (agent)" if label in taken else ""
        entries[label] = PolicyEntry(functools.partial(lambda built: built, agent), wrappers)
    return entries


def score_all(
    entries: Mapping[str, PolicyEntry],
    task: Task,
    optimum: Optimum,
    episodes: int,
    seed: int,
    progress: bool,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Evaluate each policy, and return the scores for results.json and the policies by label.

    A policy that raises is listed under "failures", and one that does not support the task under
    "declined". Neither stops the rest.

    A policy's regret is normally the ratio of its cost to the optimal cost. If any policy costs
    clearly less than `optimum`, that value must be wrong. It is then marked as unreliable, and all
    regrets become differences instead of ratios.
    """
    scores, policies = {}, {}
    failures, declined = [], []
    for label, entry in entries.items():
        try:
            with Progress(f"preparing {label}", progress, often_brief=True):
                policy = entry.build()
            options: dict[str, Any] = {"optimum": optimum, "wrappers": entry.wrappers}
            bar = progress and f"evaluating {label}"
            scores[label] = evaluate(policy, task, episodes, seed, progress=bar, **options)
            policies[label] = policy
        except Unsuited as reason:
            warnings.warn(f"{label} cannot serve this task: {reason}", stacklevel=2)
            declined.append({"name": label, "reason": str(reason)})
        except Exception as error:
            warnings.warn(f"{label} failed, and is left out: {error}", stacklevel=2)
            failures.append({"name": label, "error": str(error)})

    records = [_policy_record(label, score) for label, score in scores.items()]
    if below_optimum := [label for label, score in scores.items() if score.regret.disproved]:
        optimum = mark_unreliable(
            optimum, disproof_message(below_optimum[0], scores[below_optimum[0]].mean, optimum)
        )
        # The regrets of the policies below the optimum are differences already.
        for record in (record for record in records if record["name"] not in below_optimum):
            difference = regret(adjusted_cost(scores[record["name"]]), optimum, "difference")
            record["regret"] = dataclasses.asdict(difference)
    results = {
        "episodes": episodes,
        "optimum": dataclasses.asdict(optimum),
        "policies": records,
        "failures": failures,
        **({"declined": declined} if declined else {}),
    }
    return results, policies


def _policy_record(name: str, score: Evaluation) -> dict[str, Any]:
    """Return a policy's record in results.json."""
    cost = mean(score.costs)
    measures = ("stderr", "work", "distance", "decision_time", "clipped")
    return {
        "name": name,
        "cost": score.mean,
        "interval": [cost.low, cost.high],
        "regret": dataclasses.asdict(score.regret),
        **{measure: getattr(score, measure) for measure in measures},
    }
