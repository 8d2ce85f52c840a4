"""Building the built-in controllers by name."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any

from apic_baselines._budgets import checked_paths
from apic_baselines._controllers import catalogue
from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.per_landscape import PerLandscape
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task, load_task
from apic_gym._interface import TaskInfo, TaskSource, checks


def make_policy(
    name: str, task: TaskSource = "default", seed: int = 0, **options: Any
) -> Controller:
    """Build a built-in controller, whose `predict(obs)` takes one observation or a batch.

    Raise ValueError if the controller does not support the task, and TypeError for an option that
    it does not take. If the task places its wells anew in each episode, a separate controller is
    built for each placement, when `predict` first meets it.

    Args:
        name: one of `POLICIES`.
        task: a `Task`, the name of a preset, or the path of a task file.
        seed: determines the paths that the controller samples.
        **options: any of the following.
            `n_paths`: the number of paths sampled for each decision, by `apic-paper` and `apic`
                (20 by default) and by `mppi` (128).
            `guide`: for `apic`, the feedback law to sample paths under. It is a differentiable JAX
                function from the step k and positions (N, d) to a control (N, d).
            `effort`: for `apic`, `guide` and `optimal`, scales the time that `optimal_cost` may
                spend on finding their feedback law.
            `hard_target`: for `pontryagin`, whether the path must end exactly at a minimum of the
                terminal cost, however much control that takes.
    """
    if name not in catalogue.POLICIES:
        raise ValueError(
            f"there is no policy {name!r}: choose from {', '.join(catalogue.POLICIES)}"
        )
    known = options_of(name)
    for option in options:
        if option not in known:
            choices = ", ".join(known) or "none"
            raise TypeError(f"{name} has no option {option!r}: it takes {choices}")
    task, seed = load_task(task), checks.count("seed", seed, 0)
    info = TaskInfo(task)
    if not task.feedback and name not in ("zero", "optimal"):
        raise Unsuited(f"{name} needs the positions, and this task has no feedback: use optimal")
    if "n_paths" in options:
        options["n_paths"] = checked_paths(task, options["n_paths"])
    build = functools.partial(_builder(name), seed=seed, **options)
    controller = PerLandscape(task, seed, build) if info.has_random_landscapes else build(task)
    # Few of MPPI's paths count in many coordinates, and the others were made for matched tasks.
    is_improvising = name not in ("zero", "optimal") and not info.is_matched
    controller._may_backfire = name == "mppi" or is_improvising
    return controller


def expert_name(task: Task) -> str:
    """Return the name of the task's expert: `apic` where that applies, or else `optimal`."""
    return "apic" if TaskInfo(task).is_matched and task.feedback else "optimal"


def options_of(name: str) -> list[str]:
    """Return the names of the options that a controller accepts, besides its task and its seed."""
    return list(inspect.signature(_builder(name)).parameters)[2:]


def _builder(name: str) -> Callable[..., Controller]:
    return importlib.import_module(f"{catalogue.__name__}.{name.replace('-', '_')}").build
