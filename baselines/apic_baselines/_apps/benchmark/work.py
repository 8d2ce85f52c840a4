"""What a job does, inside the process that runs it."""

import contextlib
import dataclasses
import random
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from apic_baselines._agents.agent import Curve
from apic_baselines._agents.formats import library_versions
from apic_baselines._agents.loading import bound_factory, is_factory, open_agent, users_agent
from apic_baselines._agents.settings import ALGORITHMS, STOCK
from apic_baselines._agents.training import train
from apic_baselines._apps.benchmark.plan import Job
from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.catalogue import POLICIES
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.episodes import rollout
from apic_baselines._evaluation.regret import regret_kind
from apic_baselines._evaluation.scores import adjusted_cost, evaluate, optimum_ceiling
from apic_baselines._optimum.api import scoring_optimum
from apic_baselines._optimum.fingerprint import source_digest
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task, load_task
from apic_gym._interface import count_pinned

_ROUNDING = 1.05  # By which whole batches of episodes may overrun a budget.


def attempt(job: Job, prefix: str | None = None) -> dict[str, Any]:
    """Run a job. Whatever it raises becomes its outcome. `prefix` names its temporary folder."""
    if job.code != source_digest():
        return {"error": "its worker has other code than the command: install the same apic-gym"}
    try:
        with contextlib.ExitStack() as cleanup, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            task = load_task(job.task_data)
            outcome = _optimum(task) if job.agent is None else _score(job, task, cleanup, prefix)
    except Unsuited as reason:
        return {"declined" if job.agent else "error": str(reason)}
    except (Exception, SystemExit) as error:
        return {"error": " ".join(f"{type(error).__name__}: {error}".split())}
    notes = dict.fromkeys(str(w.message) for w in caught if w.category is RuntimeWarning)
    return outcome | {"warnings": list(notes), "versions": library_versions()}


def _optimum(task: Task) -> dict[str, Any]:
    best = scoring_optimum(task)
    return {"optimum": dataclasses.asdict(best), "regret_kind": regret_kind(task, best)}


def _score(
    job: Job, task: Task, cleanup: contextlib.ExitStack, prefix: str | None
) -> dict[str, Any]:
    outcome: dict[str, Any] = {}
    policy: Any
    if job.source in POLICIES:
        policy = make_policy(job.source, task, job.seed)
    elif job.source in ALGORITHMS:
        policy = train(job.source, task, job.seed, job.steps)
        outcome["trained"] = {".npz": policy.to_bytes()}
    elif job.source in STOCK:
        from apic_baselines._agents.stock import train_stock  # It needs an extra.

        assert job.steps
        policy = train_stock(job.source, task, job.seed, job.steps)
        outcome["trained"] = policy.files()
    else:
        scratch = cleanup.enter_context(tempfile.TemporaryDirectory(prefix=prefix))
        policy = _unpack(job, task, Path(scratch))
    # A saved agent's curve may be of another task.
    if "trained" in outcome or is_factory(job.source):
        outcome["curve"] = _curve(policy)

    # The table divides by the optimum over all scored landscapes, even if fewer are played.
    optimum = scoring_optimum(task) if count_pinned(task) else None
    result = evaluate(policy, task, job.episodes, job.seed, optimum=optimum)
    outcome["ceiling"] = optimum_ceiling(result)
    outcome["score"] = {"cost": result.mean, "adjusted_cost": adjusted_cost(result).value} | {
        name: getattr(result, name) for name in ("stderr", "work", "distance", "clipped")
    }
    if job.seed == 0:
        played = dataclasses.asdict(rollout(policy, task))
        outcome["episode"] = {name: array.tolist() for name, array in played.items()}
    return outcome


def _curve(agent: Any) -> Curve:
    try:
        curve = sorted((int(steps), float(cost)) for steps, cost in getattr(agent, "curve", ()))
    except (TypeError, ValueError, OverflowError):
        warnings.warn("its curve is no list of (steps, cost)", RuntimeWarning, stacklevel=1)
        return []
    return [point for point in curve if np.isfinite(point[1])]


def _unpack(job: Job, task: Task, scratch: Path) -> Any:
    """Build a user's agent. This process is the job's alone, so its global state may change."""
    for name, contents in job.files.items():
        (scratch / name).write_bytes(contents)
    if is_factory(job.source):
        sys.path.append(str(scratch))  # Last: a module that this machine has may need its folder.
        bound_factory(job.source, job.steps)
        _check_same_module(job)
    random.seed(job.seed)
    np.random.seed(job.seed)
    with contextlib.suppress(KeyError):
        sys.modules["torch"].manual_seed(job.seed)
    if is_factory(job.source):
        return _from_factory(job, task)
    return open_agent(scratch / job.source, task)


def _from_factory(job: Job, task: Task) -> Any:
    """Pass the budget on, and warn where it may not have been kept."""
    agent = users_agent(job.source, task, job.seed, steps=job.steps)
    if job.steps is None:
        return agent
    is_told = "steps" in bound_factory(job.source, job.steps).keywords
    if not is_told and not isinstance(agent, Controller):
        text = (
            f"its factory has no argument `steps`, so it was not told the budget of {job.steps:,}"
        )
        warnings.warn(text, RuntimeWarning, stacklevel=1)
    if (used := max(_curve(agent), default=(0,))[0]) > _ROUNDING * job.steps:
        text = f"it trained for {used:,} steps, over the budget of {job.steps:,}"
        warnings.warn(text, RuntimeWarning, stacklevel=1)
    return agent


def _check_same_module(job: Job) -> None:
    for name, contents in job.files.items():
        found = Path(str(sys.modules[name.removesuffix(".py")].__file__))
        if found.read_bytes() != contents:
            raise ValueError(f"{found} differs from the module that the benchmark began with")
