"""Build a user's agent inside a job, and account for the training that its factory does.

A factory is the function, named as module:factory, that builds or trains the user's agent.
"""

import contextlib
import itertools
import random
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apic_baselines._agents.agent import Curve
from apic_baselines._agents.curves import CurveRecorder
from apic_baselines._agents.loading import (
    import_factory,
    import_object,
    is_factory,
    load_agent_quietly,
    load_user_agent,
)
from apic_baselines._apps.benchmark.plan import Job
from apic_baselines._apps.benchmark.suites import is_over_budget
from apic_baselines._controllers.base import Controller
from apic_baselines._evaluation.episodes import make_actor
from apic_baselines._evaluation.wrapped import Wrapper
from apic_gym import Task
from apic_gym._interface import checks, meter


class BuiltAgent(NamedTuple):
    """An agent that is ready to be scored, and the facts of its training for the job's outcome."""

    policy: Any
    training: dict[str, Any]
    wrappers: tuple[Wrapper, ...] = ()


def build_user_agent(job: Job, task: Task, scratch: Path) -> BuiltAgent:
    """Write the job's files to the empty folder `scratch`, and build the agent from them.

    This changes `sys.path` and seeds the global random generators, which is safe because no other
    job runs in this process.
    """
    for name, contents in job.files.items():
        (scratch / name).write_bytes(contents)
    # Search the copies last: if this machine has a module, it may need the files next to it.
    sys.path.append(str(scratch))
    (scratch / "step-counts").mkdir()
    with meter.counting(scratch / "step-counts"):  # A module may also train when it is imported.
        wrappers = tuple(import_object("wrapper", source) for source in job.wrappers)
        if is_factory(job.source):
            import_factory(job.source, job.steps)
        _check_same_modules(job)
        random.seed(job.seed)
        np.random.seed(job.seed)
        with contextlib.suppress(KeyError):
            sys.modules["torch"].manual_seed(job.seed)
        if is_factory(job.source):
            return _call_factory(job, task, wrappers)
    agent = load_agent_quietly(scratch / job.source, None if wrappers else task)
    # A saved agent's curve is left out, since it may have been trained on another task.
    return BuiltAgent(agent, {"steps_used": None, "self_reported": True}, wrappers)


def measured_training(recorder: CurveRecorder) -> dict[str, Any]:
    """Return the entries of a job's outcome for a curve that the benchmark has measured itself."""
    is_finite = np.isfinite([cost for _, cost in recorder.points])
    return {
        "curve": list(itertools.compress(recorder.points, is_finite)),
        "curve_seconds": list(itertools.compress(recorder.seconds, is_finite)),
    }


def _call_factory(job: Job, task: Task, wrappers: tuple[Wrapper, ...]) -> BuiltAgent:
    """Call the factory with the training budget, count its steps and score its checkpoints."""
    recorder = CurveRecorder(task, job.seed)
    reported = 0

    def add_to_curve(steps: int, policy: Any) -> None:
        try:
            with meter.paused():
                recorder.add(steps, make_actor(policy, task, wrappers, job.action_repeat), wrappers)
        except (ValueError, ArithmeticError) as error:  # Training may recover from a bad policy.
            warnings.warn(f"a checkpoint was skipped: {error}", RuntimeWarning, stacklevel=1)

    def score_checkpoint(policy: Any, steps: int | None = None) -> None:
        nonlocal reported
        counted = meter.read()
        if steps is not None:
            reported = max(reported, checks.count("steps", int(steps), 0))
        elif not counted.is_complete:
            raise ValueError(
                "steps inside JAX functions cannot be counted: call score_checkpoint(policy, steps)"
            )
        done, _ = _steps_used(counted, reported)
        if recorder.is_due(done, job.steps):
            add_to_curve(done, policy)

    agent = load_user_agent(
        job.source, task, job.seed, steps=job.steps, score_checkpoint=score_checkpoint
    )
    seconds, own_curve = recorder.training_seconds, _own_curve(agent)
    reported = max([reported, *(steps for steps, _ in own_curve)])
    used, is_counted = _steps_used(meter.read(), reported)
    _warn_about_budget(job, agent, used)
    training = {
        "steps_used": used or None,
        "self_reported": not is_counted,
        "cpu_seconds": seconds,
        "curve": own_curve,
    }
    if recorder.points:
        if used <= recorder.points[-1][0]:  # The curve must end with the agent that is scored.
            recorder.drop_last()
        add_to_curve(used, agent)
        training |= measured_training(recorder)
    return BuiltAgent(agent, training, wrappers)


def _steps_used(counted: meter.Reading, reported: int) -> tuple[int, bool]:
    """Return the steps of training, and whether they were counted and not just reported.

    An agent that took no steps in the envs, or that reports clearly more, has learned elsewhere.
    """
    if counted.is_complete and counted.steps and not is_over_budget(reported, counted.steps):
        return counted.steps, True
    return max(reported, counted.steps), False


def _warn_about_budget(job: Job, agent: Any, used: int) -> None:
    """Warn if the factory was not told the training budget, or has exceeded it."""
    if job.steps is None:
        return
    accepts_budget = "steps" in import_factory(job.source, job.steps).keywords
    if not accepts_budget and not isinstance(agent, Controller):
        text = (
            f"its factory has no argument `steps`, so it was not told the budget of {job.steps:,}"
        )
        warnings.warn(text, RuntimeWarning, stacklevel=1)
    if is_over_budget(used, job.steps):
        text = f"it trained for {used:,} steps, over the budget of {job.steps:,}"
        warnings.warn(text, RuntimeWarning, stacklevel=1)


def _own_curve(agent: Any) -> Curve:
    """Return the finite (steps, cost) points of the curve that an agent reports, sorted by steps.

    An agent without a `curve` gives an empty list. So does a malformed curve, with a warning.
    """
    try:
        curve = sorted((int(steps), float(cost)) for steps, cost in getattr(agent, "curve", ()))
    except (TypeError, ValueError, OverflowError):
        warnings.warn("its curve is not a list of (steps, cost)", RuntimeWarning, stacklevel=1)
        return []
    return [point for point in curve if np.isfinite(point[1])]


def _check_same_modules(job: Job) -> None:
    """Check that the imported modules have the same source as when the job was planned."""
    for name, contents in job.files.items():
        if name.endswith(".py"):
            path = Path(str(sys.modules[name.removesuffix(".py")].__file__))
            if path.read_bytes() != contents:
                raise ValueError(f"{path} differs from the module that the benchmark began with")
