"""Controllers by name."""

import inspect
from collections.abc import Callable
from typing import Any

from apic_baselines._controllers.apic import Apic
from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.feedback import Feedback
from apic_baselines._controllers.mppi import Mppi
from apic_baselines._controllers.pontryagin import Pontryagin
from apic_baselines._controllers.simple import LinearQuadratic, Zero
from apic_baselines._guides.base import FunctionGuide
from apic_baselines._optimum.api import solution
from apic_gym import Task, _checks, load_task
from apic_gym._files.loading import TaskSource


def _apic_paper(task: Task, seed: int, n_paths: int = 20) -> Controller:
    return Apic(task, seed, n_paths)


def _apic(task: Task, seed: int, n_paths: int = 20, guide: Any = None) -> Controller:
    if guide is not None:
        return Apic(task, seed, n_paths, FunctionGuide(guide, task))
    if task.diffusion == 0:  # All paths are the guide's own.
        return _guide(task, seed)
    return Apic(task, seed, n_paths, solution(task).guide)


def _guide(task: Task, seed: int) -> Controller:
    if task.diffusion == 0:  # The best guide is the best route from each start.
        return Pontryagin(task, seed)
    return Feedback(task, solution(task).guide)


def _mppi(task: Task, seed: int, n_paths: int = 128) -> Controller:
    return Mppi(task, seed, n_paths)


_FACTORIES: dict[str, Callable[..., Controller]] = {
    "zero": Zero,
    "lq": LinearQuadratic,
    "apic-paper": _apic_paper,
    "apic": _apic,
    "pontryagin": Pontryagin,
    "mppi": _mppi,
    "guide": _guide,
}
POLICIES = tuple(_FACTORIES)
"""The names that `make_policy` takes."""


def make_policy(
    name: str, task: TaskSource = "default", seed: int = 0, **options: Any
) -> Controller:
    """Build a controller, whose `predict(obs)` takes one observation or a batch.

    Args:
        name: one of `POLICIES`.
        task: a task, a preset or a task file.
        seed: of the paths that the controller samples.
        **options: `n_paths` for `apic-paper` and `apic` (20) and for `mppi` (128). `guide` for
            `apic`: a differentiable JAX function from the step k and positions (N, d) to a control
            (N, d). `hard_target` for `pontryagin`.
    """
    if name not in _FACTORIES:
        raise ValueError(f"there is no policy {name!r}: choose from {', '.join(POLICIES)}")
    known = list(inspect.signature(_FACTORIES[name]).parameters)[2:]
    for option in options.keys() - known:
        raise TypeError(f"{name} has no option {option!r}: it takes {', '.join(known) or 'none'}")
    if "n_paths" in options:
        options["n_paths"] = _checks.count("n_paths", options["n_paths"])
    return _FACTORIES[name](load_task(task), _checks.count("seed", seed, 0), **options)
