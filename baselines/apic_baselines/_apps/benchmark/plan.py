"""Plan the jobs of a benchmark.

A job holds its task and its agent's files, so it can run on a machine that shares no disk with this
one.
"""

import contextlib
import dataclasses
import difflib
import functools
import hashlib
import json
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from apic_baselines._agents import loading
from apic_baselines._agents.registry import LEARNERS
from apic_baselines._apps.names import short_names
from apic_baselines._budgets import check_jobs, check_scoring_budget, check_training
from apic_baselines._controllers.catalogue import POLICIES
from apic_baselines._evaluation.sb3_models import SB3Agent
from apic_baselines._optimum.fingerprint import source_digest
from apic_baselines._optimum.methods.sampling.method import warn_if_too_large
from apic_gym import Task, load_task
from apic_gym._interface import TaskInfo, fields, task_files

BUILT_IN = (*POLICIES, *LEARNERS)


@dataclasses.dataclass(frozen=True)
class Job:
    """One unit of work: score one agent on one task with one seed.

    A job whose `agent` is None finds the task's optimum instead.

    Attributes:
        task, agent: the names under which the task and the agent appear in the results.
        task_data: the task's definition, as plain data.
        source: where the agent comes from: a built-in name, module:factory, or a key of `files`.
        files: the contents of the files of a user's agent and its wrappers, by file name.
        steps: the training budget in simulator steps, for a built-in algorithm or a factory.
        episodes: the number of evaluation episodes.
        code: a hash of the apic-gym source that planned the job. The worker's hash must match.
        action_repeat: the repeat to score a user's agent with, or None for the agent's own.
        wrappers: the Gymnasium wrappers to score a user's agent under, each as module:name.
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
    action_repeat: int | None = None
    wrappers: tuple[str, ...] = ()

    @functools.cached_property
    def key(self) -> str:
        """A hash of every input that affects the result, so that no stale result is reused."""
        files = {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items()}
        facts = [
            self.code,
            self.task_data,
            self.source,
            files,
            self.seed,
            self.steps,
            self.episodes,
            self.action_repeat,
            self.wrappers,
        ]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:20]

    def __str__(self) -> str:
        if self.agent is None:
            return f"the optimum of {self.task}"
        return f"{self.agent} on {self.task}, seed {self.seed}"


def plan_jobs(
    agents: Sequence[str],
    tasks: Sequence[str],
    seeds: int,
    steps: int | None,
    episodes: int,
    is_suite: bool = False,
    action_repeat: int | None = None,
    wrappers: Sequence[str] = (),
    fewer_episodes: Mapping[str, int] = {},
) -> list[Job]:
    """Validate the inputs and return the jobs: first each task's optimum, then the runs by seed.

    `seeds` is the number of seeds. `steps` is the training budget, or None for each algorithm's
    default. `is_suite` says that the budget comes from a fixed suite and not from the user.
    `action_repeat` and `wrappers` apply to the user's agents, and not to the built-in ones.
    `fewer_episodes` maps slow agents to the most episodes that they play.
    """
    if (action_repeat or wrappers) and all(source in BUILT_IN for source in agents):
        option = "--action-repeat" if action_repeat else "--wrapper"
        raise ValueError(f"{option} is for saved agents and factories, and none is named")
    wrapper_files: dict[str, bytes] = {}
    for source in wrappers:
        loading.import_object("wrapper", source)
        wrapper_files |= _module_file(source)
    loaded = {name: load_task(source) for source, name in short_names(tasks).items()}
    check_jobs(len(set(agents)), len(loaded), seeds)
    for task in loaded.values():
        check_scoring_budget(task, episodes)
        for source in agents:
            if steps and source in LEARNERS:
                budget = _training_budget(source, task, steps, is_suite) or 0
                check_training(task, source, budget, LEARNERS[source].stores_steps)
    # The optimum is slow to compute for many noisy particles whose interaction is not quadratic.
    # Warn of that now, because a worker's warnings arrive only after its job has ended.
    for task in loaded.values():
        traits = fields.traits(task.potential)
        if (
            TaskInfo(task).is_matched
            and task.diffusion
            and traits.interaction
            and traits.degree != 2
        ):
            warn_if_too_large(task.shape[0] * task.shape[1])
    optima = [Job(name, task_files.to_data(task)) for name, task in loaded.items()]
    entries = {
        name: _pack_agent(source, [None] if wrappers else [*loaded.values()], steps)
        for source, name in short_names(agents, reserved=BUILT_IN).items()
    }
    return optima + [
        dataclasses.replace(
            job,
            agent=name,
            source=source,
            files=files if source in BUILT_IN else wrapper_files | files,
            seed=seed,
            steps=_training_budget(source, loaded[job.task], steps, is_suite),
            episodes=min(episodes, fewer_episodes.get(source, episodes)),
            action_repeat=None if source in BUILT_IN else action_repeat,
            wrappers=() if source in BUILT_IN else tuple(wrappers),
        )
        for seed in range(seeds)
        for job in optima
        for name, (source, files) in entries.items()
    ]


def _training_budget(source: str, task: Task, steps: int | None, is_suite: bool) -> int | None:
    """Return the number of simulator steps that the agent `source` may train for.

    A built-in learner gets `steps`. It gets its own default instead if `steps` is None, or if
    `steps` comes from a suite and the learner is exempt from suites' budgets (`keeps_budget`). A
    user's factory (module:factory) gets `steps`, even if None. Controllers and saved agents do
    not train, and get None.
    """
    if learner := LEARNERS.get(source):
        keeps_default = not steps or (is_suite and learner.keeps_budget)
        return learner.default_steps(task.n_steps) if keeps_default else steps
    return steps if loading.is_factory(source) else None


def _pack_agent(
    source: str, tasks: Sequence[Task | None], steps: int | None
) -> tuple[str, dict[str, bytes]]:
    """Check that an agent can be loaded, and return the `source` and `files` of its jobs.

    A built-in agent needs no files. A factory is packed with its module's source, and a saved agent
    with its file and any `VecNormalize` statistics. A saved agent must fit one of the `tasks`,
    where None stands for any shapes, as under wrappers.
    """
    if source in LEARNERS:
        LEARNERS[source].builder()  # Fail early if an optional dependency is missing.
    if source in BUILT_IN:
        return source, {}
    if loading.is_factory(source):
        loading.import_factory(source, steps)
        return source, _module_file(source)

    if not Path(source).suffix and os.sep not in source and not _agent_file_exists(source):
        suggestions = difflib.get_close_matches(source.lower(), BUILT_IN, 1) or BUILT_IN
        raise ValueError(
            f"there is no agent {source!r}: give {', '.join(suggestions)}, a file or module:factory"
        )
    file = loading.agent_file(source)
    agent = _load_for_any_task(file, tasks)
    files = {"agent.zip": file.read_bytes()}
    if isinstance(agent, SB3Agent) and agent.statistics_file:
        # The file's name tells the loader whether the statistics certainly belong to this model.
        # Choose it so that the worker gives the same warning about them as this process, if any.
        name = "vecnormalize.pkl" if agent.caveat else "agent_vecnormalize.pkl"
        files[name] = agent.statistics_file.read_bytes()
    return "agent.zip", files


def _module_file(source: str) -> dict[str, bytes]:
    """Return the file of the imported module in module:name, by its name, if it has a file."""
    module = source.partition(":")[0]
    origin = getattr(sys.modules[module], "__file__", None)
    return {f"{module}.py": Path(origin).read_bytes()} if origin else {}


def _load_for_any_task(file: Path, tasks: Sequence[Task | None]) -> Any:
    """Load a saved agent for the first task that it fits. Raise ValueError if it fits none."""
    for task in tasks[:-1]:
        with contextlib.suppress(ValueError):
            return loading.load_agent(file, task)
    return loading.load_agent(file, tasks[-1])


def _agent_file_exists(source: str) -> bool:
    return Path(source).exists() or Path(f"{source}.zip").exists()
