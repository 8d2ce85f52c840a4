"""Execute a benchmark job inside its worker process."""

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
from apic_baselines._agents.loading import (
    import_factory,
    is_factory,
    load_agent_quietly,
    load_user_agent,
)
from apic_baselines._agents.registry import LEARNERS
from apic_baselines._agents.training import run_learner
from apic_baselines._apps.benchmark.plan import Job
from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.catalogue import POLICIES
from apic_baselines._controllers.registry import make_policy
from apic_baselines._evaluation.action_repeat import resolve_action_repeat
from apic_baselines._evaluation.episodes import rollout
from apic_baselines._evaluation.regret import regret_kind
from apic_baselines._evaluation.scores import adjusted_cost, evaluate, upper_bound_from_score
from apic_baselines._optimum.api import scoring_optimum
from apic_baselines._optimum.fingerprint import source_digest
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task, load_task
from apic_gym._interface import TaskInfo

# Training runs in whole batches of episodes, so it may exceed its budget by this factor.
_BUDGET_TOLERANCE = 1.05


def run_job(job: Job, prefix: str | None = None) -> dict[str, Any]:
    """Run a job and return its outcome, with any exception reported under the key "error".

    If a controller does not support the task, the reason is under "declined" instead. `prefix`
    starts the name of the job's temporary folder.
    """
    if job.code != source_digest():
        return {
            "error": "its worker runs other code than the command: "
            "install the same version of apic-gym on both"
        }
    try:
        with contextlib.ExitStack() as cleanup, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            task = load_task(job.task_data)
            outcome = (
                _find_optimum(task)
                if job.agent is None
                else _score_agent(job, task, cleanup, prefix)
            )
    except Unsuited as reason:
        return {"declined" if job.agent else "error": str(reason)}
    except (Exception, SystemExit) as error:
        return {"error": " ".join(f"{type(error).__name__}: {error}".split())}
    notes = dict.fromkeys(str(w.message) for w in caught if w.category is RuntimeWarning)
    return outcome | {"warnings": list(notes), "versions": library_versions()}


def _find_optimum(task: Task) -> dict[str, Any]:
    """Return the outcome of a job that finds a task's optimum."""
    best = scoring_optimum(task)
    return {"optimum": dataclasses.asdict(best), "regret_kind": regret_kind(task, best)}


def _score_agent(
    job: Job, task: Task, cleanup: contextlib.ExitStack, prefix: str | None
) -> dict[str, Any]:
    """Build or train the job's agent, evaluate it, and return the job's outcome.

    With seed 0, the outcome also holds one recorded episode for the report's video.
    """
    outcome: dict[str, Any] = {}
    policy: Any
    if job.source in POLICIES:
        policy = make_policy(job.source, task, job.seed)
    elif job.source in LEARNERS:
        policy = run_learner(job.source, task, job.seed, job.steps)
        outcome["trained"] = policy.files()
    else:
        scratch = cleanup.enter_context(tempfile.TemporaryDirectory(prefix=prefix))
        policy = _unpack_agent(job, task, Path(scratch))
    # Skip the learning curve of a saved agent, which may have been trained on another task.
    if "trained" in outcome or is_factory(job.source):
        outcome["curve"] = _learning_curve(policy)

    # If a task places its wells at random (marked by pinned particles), the leaderboard divides by
    # the mean optimum over all held-out placements, even if the episodes cover only some of them.
    optimum = scoring_optimum(task) if TaskInfo(task).has_random_landscapes else None
    repeat = resolve_action_repeat(policy, job.action_repeat)
    result = evaluate(policy, task, job.episodes, job.seed, optimum=optimum, action_repeat=repeat)
    # An upper bound on the true optimum, which can reveal that the computed optimum is too high.
    outcome["ceiling"] = upper_bound_from_score(result)
    outcome["score"] = {"cost": result.mean, "adjusted_cost": adjusted_cost(result).value} | {
        name: getattr(result, name) for name in ("stderr", "work", "distance", "clipped")
    }
    outcome["score"]["action_repeat"] = repeat
    if job.seed == 0:
        played = dataclasses.asdict(rollout(policy, task, action_repeat=repeat))
        outcome["episode"] = {name: array.tolist() for name, array in played.items()}
    return outcome


def _learning_curve(agent: Any) -> Curve:
    """Return the finite (steps, cost) points of an agent's learning curve, sorted by steps.

    An agent without a `curve` gives an empty list. So does a malformed curve, with a warning.
    """
    try:
        curve = sorted((int(steps), float(cost)) for steps, cost in getattr(agent, "curve", ()))
    except (TypeError, ValueError, OverflowError):
        warnings.warn("its curve is not a list of (steps, cost)", RuntimeWarning, stacklevel=1)
        return []
    return [point for point in curve if np.isfinite(point[1])]


def _unpack_agent(job: Job, task: Task, scratch: Path) -> Any:
    """Write the files of a user's agent to the folder `scratch`, and build the agent from them.

    This changes `sys.path` and seeds the global random generators, which is safe because no other
    job runs in this process.
    """
    for name, contents in job.files.items():
        (scratch / name).write_bytes(contents)
    if is_factory(job.source):
        # Search the copy last: if this machine has the module, it may need the files next to it.
        sys.path.append(str(scratch))
        import_factory(job.source, job.steps)
        _check_same_module(job)
    random.seed(job.seed)
    np.random.seed(job.seed)
    with contextlib.suppress(KeyError):
        sys.modules["torch"].manual_seed(job.seed)
    if is_factory(job.source):
        return _call_factory(job, task)
    return load_agent_quietly(scratch / job.source, task)


def _call_factory(job: Job, task: Task) -> Any:
    """Call a user's factory with the training budget, and warn if it may have exceeded that.

    A factory is the function, named as module:factory, that builds or trains the user's agent.
    The steps that it used are read from the agent's learning `curve`, if there is one.
    """
    agent = load_user_agent(job.source, task, job.seed, steps=job.steps)
    if job.steps is None:
        return agent
    accepts_budget = "steps" in import_factory(job.source, job.steps).keywords
    if not accepts_budget and not isinstance(agent, Controller):
        text = (
            f"its factory has no argument `steps`, so it was not told the budget of {job.steps:,}"
        )
        warnings.warn(text, RuntimeWarning, stacklevel=1)
    used = max((steps for steps, _ in _learning_curve(agent)), default=0)
    if used > _BUDGET_TOLERANCE * job.steps:
        text = f"it trained for {used:,} steps, over the budget of {job.steps:,}"
        warnings.warn(text, RuntimeWarning, stacklevel=1)
    return agent


def _check_same_module(job: Job) -> None:
    """Check that the imported factory module has the same source as when the job was planned."""
    for name, contents in job.files.items():
        path = Path(str(sys.modules[name.removesuffix(".py")].__file__))
        if path.read_bytes() != contents:
            raise ValueError(f"{path} differs from the module that the benchmark began with")
