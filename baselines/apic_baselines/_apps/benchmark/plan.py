"""The jobs of a benchmark. Each carries all that it needs, so that any machine can run it."""

import contextlib
import dataclasses
import difflib
import functools
import hashlib
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from apic_baselines._agents import loading
from apic_baselines._agents.settings import ALGORITHMS, STOCK, STOCK_STEPS
from apic_baselines._agents.training import default_steps, learner
from apic_baselines._apps.names import short_names
from apic_baselines._budgets import check_jobs, check_scored, check_training
from apic_baselines._controllers.catalogue import POLICIES
from apic_baselines._evaluation.sb3_models import SB3Agent
from apic_baselines._optimum.fingerprint import source_digest
from apic_baselines._optimum.methods.sampling.method import warn_if_too_large
from apic_gym import Task, load_task
from apic_gym._interface import as_part
from apic_gym._interface.support import require, to_data

BUILT_IN = (*POLICIES, *ALGORITHMS, *STOCK)


@dataclasses.dataclass(frozen=True)
class Job:
    """Score one agent on one task with one seed or, with no agent, find the task's optimum.

    Attributes:
        task, agent: their names in the results.
        source: a built-in name, module:factory, or the name of one of `files`.
        files: the contents of a user's agent, by file name.
        steps: the training budget, for a built-in algorithm or a factory.
        code: the digest of the code that planned it, which must also be the code that runs it.
    """

    task: str
    task_data: dict[str, Any]
    agent: str | None = None
    source: str = ""
    files: dict[str, bytes] = dataclasses.field(default_factory=dict)
    seed: int = 0
    steps: int | None = None
    episodes: int = 0
    code: str = dataclasses.field(default_factory=source_digest)

    @functools.cached_property
    def key(self) -> str:
        """A digest of all that decides the result, so that a stale result is never reused."""
        files = {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items()}
        facts = [
            self.code,
            self.task_data,
            self.source,
            files,
            self.seed,
            self.steps,
            self.episodes,
        ]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:20]

    def __str__(self) -> str:
        if self.agent is None:
            return f"the optimum of {self.task}"
        return f"{self.agent} on {self.task}, seed {self.seed}"


def plan(
    agents: Sequence[str],
    tasks: Sequence[str],
    seeds: int,
    steps: int | None,
    episodes: int,
    is_suite: bool = False,
) -> list[Job]:
    """Check every input, and list the jobs: the optima first, and then seed by seed."""
    loaded = {name: load_task(source) for source, name in short_names(tasks).items()}
    check_jobs(len(set(agents)), len(loaded), seeds)
    for task in loaded.values():
        check_scored(task, episodes)
        for learning in (source for source in agents if steps and source in (*ALGORITHMS, *STOCK)):
            check_training(task, learning, _budget(learning, task, steps, is_suite) or 0)
    for task in loaded.values():  # A worker's warnings arrive only when its job has ended.
        form = as_part(task.potential).traits()
        if task.diffusion and form.interaction and form.degree != 2:
            warn_if_too_large(task.shape[0] * task.shape[1])
    optima = [Job(name, to_data(task)) for name, task in loaded.items()]
    entries = {
        name: _pack(source, list(loaded.values()), steps)
        for source, name in short_names(agents, reserved=BUILT_IN).items()
    }
    return optima + [
        dataclasses.replace(
            job,
            agent=name,
            source=source,
            files=files,
            seed=seed,
            steps=_budget(source, loaded[job.task], steps, is_suite),
            episodes=episodes,
        )
        for seed in range(seeds)
        for job in optima
        for name, (source, files) in entries.items()
    ]


def _budget(source: str, task: Task, steps: int | None, is_suite: bool) -> int | None:
    if source in STOCK:
        return steps or STOCK_STEPS
    if source in ALGORITHMS:
        is_expert_led = is_suite and source == "bc"  # A suite's budget would take its expert days.
        return steps if steps and not is_expert_led else default_steps(source, task)
    return steps if loading.is_factory(source) else None


def _pack(source: str, tasks: list[Task], steps: int | None) -> tuple[str, dict[str, bytes]]:
    if source in ALGORITHMS:
        learner(source)
    if source in STOCK:
        require("stable_baselines3", "rl")
    if source in BUILT_IN:
        return source, {}
    if loading.is_factory(source):
        loading.bound_factory(source, steps)
        module = source.partition(":")[0]
        origin = getattr(sys.modules[module], "__file__", None)
        return source, {f"{module}.py": Path(origin).read_bytes()} if origin else {}

    if not Path(source).suffix and os.sep not in source and not _exists(source):
        near = difflib.get_close_matches(source.lower(), BUILT_IN, 1) or BUILT_IN
        raise ValueError(
            f"there is no agent {source!r}: give {', '.join(near)}, a file or module:factory"
        )
    file = loading.agent_file(source)
    agent, files = _loaded_for_one(file, tasks), {"agent.zip": file.read_bytes()}
    if isinstance(agent, SB3Agent) and agent.statistics_file:
        # Under these names, the job is as sure or as unsure of the file as we are.
        name = "vecnormalize.pkl" if agent.caveat else "agent_vecnormalize.pkl"
        files[name] = agent.statistics_file.read_bytes()
    return "agent.zip", files


def _loaded_for_one(file: Path, tasks: list[Task]) -> Any:
    """The agent, if it fits any of the tasks."""
    for task in tasks[:-1]:
        with contextlib.suppress(ValueError):
            return loading.load_agent(file, task)
    return loading.load_agent(file, tasks[-1])


def _exists(source: str) -> bool:
    return Path(source).exists() or Path(f"{source}.zip").exists()
