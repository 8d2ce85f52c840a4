"""Several policies on the same episodes of one task."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from apic_baselines._agents.loading import users_agent
from apic_baselines._apps.names import short_names
from apic_baselines._controllers.registry import make_policy, options_of
from apic_baselines._evaluation.episodes import try_out
from apic_baselines._evaluation.intervals import mean
from apic_baselines._evaluation.regret import disproof, regret, withdrawn
from apic_baselines._evaluation.scores import Evaluation, adjusted_cost, evaluate
from apic_baselines._evaluation.wrapped import Wrapper
from apic_baselines._optimum.result import Optimum
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task
from apic_gym._interface.support import Progress


@dataclasses.dataclass(frozen=True)
class Entrant:
    """A policy to score: how to build it, and the wrappers that it needs."""

    build: Callable[[], Any]
    wrappers: Sequence[Wrapper] = ()


def controllers(
    names: Sequence[str], task: Task, seed: int, effort: float = 1.0
) -> dict[str, Entrant]:
    """Built-in controllers, each to be built when its turn comes."""

    def build(name: str) -> Any:
        options = {"effort": effort} if "effort" in options_of(name) else {}
        return make_policy(name, task, seed, **options)

    return {name: Entrant(functools.partial(build, name)) for name in names}


def users_agents(
    sources: Sequence[str],
    task: Task,
    seed: int,
    taken: Collection[str],
    wrappers: Sequence[Wrapper] = (),
    steps: int | None = None,
) -> dict[str, Entrant]:
    """Load agents, under labels that are not `taken`. One that cannot act fails at once."""
    entrants = {}
    for source, label in short_names(sources).items():
        with Progress(f"loading {label}", often_brief=True):
            agent = users_agent(source, task, seed, wrapped=bool(wrappers), steps=steps)
            try_out(agent, task, wrappers)
        label += " (agent)" if label in taken else ""
        entrants[label] = Entrant(functools.partial(lambda built: built, agent), wrappers)
    return entrants


def score_all(
    entrants: Mapping[str, Entrant],
    task: Task,
    optimum: Optimum,
    episodes: int,
    seed: int,
    progress: bool,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The scores as results.json has them, and the policies that were scored.

    A policy that fails, or declines the task, is reported without stopping the rest.
    """
    scores, policies, failures, declined = {}, {}, [], []
    for label, entrant in entrants.items():
        try:
            with Progress(f"preparing {label}", progress, often_brief=True):
                policy = entrant.build()
            options: dict[str, Any] = {"optimum": optimum, "wrappers": entrant.wrappers}
            bar = progress and f"evaluating {label}"
            scores[label] = evaluate(policy, task, episodes, seed, progress=bar, **options)
            policies[label] = policy
        except Unsuited as reason:
            warnings.warn(f"{label} cannot serve this task: {reason}", stacklevel=2)
            declined.append({"name": label, "reason": str(reason)})
        except Exception as error:
            warnings.warn(f"{label} failed, and is left out: {error}", stacklevel=2)
            failures.append({"name": label, "error": str(error)})

    entries = [_entry(label, score) for label, score in scores.items()]
    if below := [label for label, score in scores.items() if score.regret.disproved]:
        optimum = withdrawn(optimum, disproof(below[0], scores[below[0]].mean, optimum))
        for entry in (entry for entry in entries if entry["name"] not in below):
            difference = regret(adjusted_cost(scores[entry["name"]]), optimum, "difference")
            entry["regret"] = dataclasses.asdict(difference)
    results = {
        "episodes": episodes,
        "optimum": dataclasses.asdict(optimum),
        "policies": entries,
        "failures": failures,
        **({"declined": declined} if declined else {}),
    }
    return results, policies


def _entry(name: str, score: Evaluation) -> dict[str, Any]:
    cost, measures = mean(score.costs), ("stderr", "work", "distance", "decision_time", "clipped")
    return {
        "name": name,
        "cost": score.mean,
        "interval": [cost.low, cost.high],
        "regret": dataclasses.asdict(score.regret),
        **{measure: getattr(score, measure) for measure in measures},
    }
