"""Loading an agent from an apic-gym file, a Stable-Baselines3 file or a user's factory function."""

import contextlib
import functools
import importlib
import inspect
import logging
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from apic_baselines._agents.agent import HEADER, Agent, read_agent
from apic_baselines._agents.sb3_files import read_sb3
from apic_baselines._evaluation.sb3_models import SB3Agent
from apic_gym import Task, load_task
from apic_gym._interface import TaskInfo, TaskSource, observations

_LOG = logging.getLogger("apic_baselines")


def load_agent(path: str | os.PathLike[str], task: TaskSource | None = None) -> Agent | SB3Agent:
    """Load a saved agent, and check that it fits `task` if one is given.

    The file is one that `Agent.save` wrote, or a zip from Stable-Baselines3's PPO, A2C, SAC, TD3,
    DDPG or DQN, or from sb3-contrib. `path` may also be a folder that holds one such file. If the
    model was trained under `VecNormalize`, its statistics are loaded from a file next to it, and a
    log message names that file. A RuntimeWarning is issued if the statistics are missing, or may
    belong to another model, because the agent's score could then be misleading.

    Warning: a Stable-Baselines3 file can run code when loaded, so load only files that you trust.
    """
    agent = load_agent_quietly(path, None if task is None else load_task(task))
    if isinstance(agent, SB3Agent):
        if agent.statistics_file:  # Logged as a warning, so that it is shown by default.
            _LOG.warning(
                "%s takes its VecNormalize statistics from %s", path, agent.statistics_file
            )
        if agent.caveat:  # The text of the warning about missing or doubtful statistics.
            warnings.warn(agent.caveat, RuntimeWarning, stacklevel=2)
    return agent


def load_agent_quietly(path: str | os.PathLike[str], task: Task | None) -> Agent | SB3Agent:
    """Load a saved agent, without logging or warning about its `VecNormalize` statistics.

    Raises ValueError if the file holds no readable agent, or if `task` is given and the agent's
    observations or actions have other shapes than the task's.
    """
    file = agent_file(path)
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.namelist()
        # Both formats are zip archives, and are told apart by the names of their members.
        is_sb3 = "data" in members
        if not is_sb3 and f"{HEADER}.npy" not in members:
            raise zipfile.BadZipFile
        agent = read_sb3(file, task.n_steps if task else 1) if is_sb3 else read_agent(file)
    except zipfile.BadZipFile:
        raise ValueError(
            f"{file} is damaged or no saved agent: give a file from `apic train`, "
            "or a Stable-Baselines3 zip"
        ) from None
    except (ModuleNotFoundError, PermissionError):
        raise  # The file's contents are not at fault.
    except Exception as error:
        raise ValueError(f"cannot load the agent in {file}: {error}") from error
    if task is not None:
        _check_fit(agent, task, file)
    return agent


def agent_file(path: str | os.PathLike[str]) -> Path:
    """Resolve `path` to a file: itself, itself plus .zip, or the only agent in that folder.

    Raises FileNotFoundError if nothing is there, and ValueError for a folder with no agent or
    several.
    """
    given = Path(path).expanduser()
    for candidate in given, Path(f"{given}.zip"):
        if candidate.is_file():
            return candidate
    if given.is_dir():
        found = [file for file in given.iterdir() if file.suffix in (".npz", ".zip")]
        # An rl_zoo3 run holds ENV/args.yml and the final model ENV.zip. Prefer that model to the
        # run's other archives: its best model, its checkpoints and its evaluations.
        final = [Path(f"{arguments.parent}.zip") for arguments in given.glob("*/args.yml")]
        found = [file for file in final if file in found] or found
        if len(found) == 1:
            return found[0]
        raise ValueError(f"the folder {path} holds {len(found)} .npz or .zip files: name one agent")
    raise FileNotFoundError(f"there is no agent file {path}: check the path, or run `apic train`")


def is_factory(source: str) -> bool:
    """Return whether `source` has the form module:factory, and is not an existing file."""
    return bool(re.fullmatch(r"\w+(\.\w+)*:\w+(\.\w+)*", source)) and not Path(source).exists()


def import_object(what: str, source: str) -> Any:
    """Import and return the object that `source` names as module:name.

    The module may also be in the working folder. `what` describes the object in error messages.
    """
    module, _, name = source.partition(":")
    if not name:
        raise ValueError(f"cannot import the {what} {source}: write it as module:name")
    try:
        with _working_folder_on_path():
            importlib.invalidate_caches()
            found: Any = importlib.import_module(module)
        for attribute in name.split("."):
            found = getattr(found, attribute)
    except Exception as error:
        raise ValueError(f"cannot import the {what} {source}: {error}") from error
    return found


def _ignore_checkpoint(policy: Any, steps: int | None = None) -> None:
    """Stand in for `score_checkpoint` in the commands that measure no learning curve."""


def import_factory(
    source: str,
    steps: int | None = None,
    score_checkpoint: Callable[..., None] = _ignore_checkpoint,
) -> functools.partial[Any]:
    """Import the function that `source` names as module:factory, and return it as f(task, seed).

    A factory is a user's function that builds an agent. If it has a parameter named `steps`, the
    training budget `steps` is bound to that parameter. If the budget is None, the parameter keeps
    its default, and ValueError is raised if it has none. `score_checkpoint` is likewise bound to a
    parameter of that name.
    """
    found = import_object("agent", source)
    try:
        signature = inspect.signature(found)
        offered = {"steps": steps, "score_checkpoint": score_checkpoint}
        keywords = {name: value for name, value in offered.items() if name in signature.parameters}
        signature.bind("task", "seed", **keywords)  # Check the call without making it.
    except TypeError:
        raise ValueError(f"{source} must be a function from (task, seed) to an agent") from None
    if "steps" in keywords and steps is None:
        if signature.parameters["steps"].default is inspect.Parameter.empty:
            raise ValueError(
                f"{source} requires `steps`: give that argument a default, or pass --steps to "
                "`apic compare` or `apic benchmark`"
            )
        del keywords["steps"]
    return functools.partial(found, **keywords)


def load_user_agent(
    source: str, task: Task, seed: int, wrapped: bool = False, **keywords: Any
) -> Any:
    """Load the agent in the file `source`, or build one by calling `source` as module:factory.

    A factory is a user's function from (task, seed) to an agent, and `keywords` are as for
    `import_factory`. A saved agent's shapes are checked against the task, unless the agent will act
    under Gymnasium wrappers (`wrapped`).
    """
    if not is_factory(source):
        return load_agent(source, None if wrapped else task)  # Wrappers may change the shapes.
    with _working_folder_on_path():
        agent = import_factory(source, **keywords)(task, seed)
    if not callable(getattr(agent, "predict", agent)):
        raise ValueError(
            f"{source} must return an agent with .predict, not {type(agent).__name__}, "
            "or else a function of the observation"
        )
    return agent


@contextlib.contextmanager
def _working_folder_on_path() -> Iterator[None]:
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        sys.path.remove(folder)


def _check_fit(agent: Agent | SB3Agent, task: Task, file: Path) -> None:
    """Raise ValueError if the agent's observation or action shapes differ from the task's."""
    shape = observations.visible_shape(task)
    size, action_set = observations.size(shape), TaskInfo(task).action_set
    found: Any
    wanted: Any
    if isinstance(agent, Agent):
        what, found, wanted = "positions of shape", agent.shape, shape
        if found == wanted:  # Tasks with equal positions can still differ in their actions.
            what, found, wanted = "actions of shape", agent._action_set.shape, action_set.shape
        n_choices = agent._action_set.n_choices
    else:
        what, wanted = "observations and actions of shapes", ((size,), action_set.shape)
        found = agent.observation_space.shape, agent.action_space.shape
        n_choices = int(getattr(agent.action_space, "n", 0))
    if found == wanted:
        what, found, wanted = "a number of choices of", n_choices, action_set.n_choices
    if found != wanted:
        raise ValueError(
            f"{file} was trained for {what} {found}, but the task has {wanted}: "
            "choose the task that it was trained on"
        )
