"""Execute a benchmark job inside its worker process."""

import contextlib
import dataclasses
import tempfile
import warnings
from pathlib import Path
from typing import Any

from apic_baselines._agents.curves import CurveRecorder
from apic_baselines._agents.formats import library_versions, processor_name
from apic_baselines._agents.registry import LEARNERS
from apic_baselines._agents.training import run_learner
from apic_baselines._apps.benchmark.plan import Job
from apic_baselines._apps.benchmark.user_agents import (
    BuiltAgent,
    build_user_agent,
    measured_training,
)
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
                else _score_agent(job, task, _build_agent(job, task, cleanup, prefix))
            )
    except Unsuited as reason:
        return {"declined" if job.agent else "error": str(reason)}
    except (Exception, SystemExit) as error:
        return {"error": " ".join(f"{type(error).__name__}: {error}".split())}
    notes = dict.fromkeys(str(w.message) for w in caught if w.category is RuntimeWarning)
    machine = {"versions": library_versions(), "processor": processor_name()}
    return outcome | machine | {"warnings": list(notes)}


def _find_optimum(task: Task) -> dict[str, Any]:
    """Return the outcome of a job that finds a task's optimum."""
    best = scoring_optimum(task)
    return {"optimum": dataclasses.asdict(best), "regret_kind": regret_kind(task, best)}


def _build_agent(
    job: Job, task: Task, cleanup: contextlib.ExitStack, prefix: str | None
) -> BuiltAgent:
    """Build a controller, train a built-in learner, or build the user's agent."""
    if job.source in POLICIES:
        return BuiltAgent(make_policy(job.source, task, job.seed), {})
    if job.source in LEARNERS:
        LEARNERS[job.source].builder()  # Importing a library is not part of the training's time.
        recorder = CurveRecorder(task, job.seed)
        agent = run_learner(job.source, task, job.seed, job.steps, recorder=recorder)
        training = {
            "cpu_seconds": recorder.training_seconds,
            "steps_used": recorder.points[-1][0],
            "self_reported": False,
            "trained": agent.files(),
        }
        return BuiltAgent(agent, training | measured_training(recorder))
    scratch = tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True)
    return build_user_agent(job, task, Path(cleanup.enter_context(scratch)))


def _score_agent(job: Job, task: Task, agent: BuiltAgent) -> dict[str, Any]:
    """Evaluate the job's agent, and return the job's outcome.

    With seed 0, the outcome also holds one recorded episode for the report's video.
    """
    # If a task places its wells at random (marked by pinned particles), the leaderboard divides by
    # the mean optimum over all held-out placements, even if the episodes cover only some of them.
    optimum = scoring_optimum(task) if TaskInfo(task).has_random_landscapes else None
    repeat = resolve_action_repeat(agent.policy, job.action_repeat)
    options: dict[str, Any] = {"wrappers": agent.wrappers, "action_repeat": repeat}
    result = evaluate(agent.policy, task, job.episodes, job.seed, optimum=optimum, **options)
    score = {"cost": result.mean, "adjusted_cost": adjusted_cost(result).value}
    score |= {name: getattr(result, name) for name in ("stderr", "work", "distance", "clipped")}
    outcome = agent.training | {
        "score": score | {"action_repeat": repeat},
        # An upper bound on the true optimum, which can reveal that the computed one is too high.
        "ceiling": upper_bound_from_score(result),
    }
    if job.seed == 0:
        played = dataclasses.asdict(rollout(agent.policy, task, **options))
        outcome["episode"] = {name: array.tolist() for name, array in played.items()}
    return outcome
