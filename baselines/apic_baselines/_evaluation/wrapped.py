"""Playing a policy behind the Gymnasium wrappers that it was trained under.

The score is read from underneath the wrappers, so none of them can change it but through actions.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from apic_baselines._evaluation.policies import decider
from apic_baselines._evaluation.recording import TOTALS, Recording
from apic_gym import PRESETS, Task
from apic_gym._interface import Episodes

Wrapper = Callable[[gym.Env], gym.Env]


class _Recorder(gym.Wrapper):
    """Lies directly on the env, and notes what it does."""

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(**arguments)
        self.observations, self.totals = [obs.copy()], [[info[key] for key in TOTALS]]
        self.actions: list[np.ndarray] = []
        self.seed, self.options = arguments.get("seed"), arguments.get("options")
        self.has_ended = False
        return obs, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        obs, _, self.has_ended, _, info = result = self.env.step(action)
        self.observations.append(obs.copy())
        self.totals.append([info[key] for key in TOTALS])
        self.actions.append(np.clip(action, -1, 1).astype(np.float32))
        return result


def wrapped_env(task: Task, wrappers: Sequence[Wrapper]) -> gym.Env:
    """An env of the task under the wrappers, the first of them innermost."""
    if not isinstance(wrappers, Sequence) or not all(map(callable, wrappers)):
        raise TypeError("wrappers must be a list of functions from an env to a wrapped env")
    env: gym.Env = _Recorder(gym.make(PRESETS["default"], task=task))
    for wrapper in wrappers:
        env = wrapper(env)
        if not isinstance(env, gym.Env):
            raise TypeError(f"a wrapper must return a gymnasium.Env, not {type(env).__name__}")
    if any(_is_still_learning(layer) for layer in _layers(env)):
        warnings.warn(
            "NormalizeObservation starts from nothing in each scored episode: give it the obs_rms "
            "of the training, and set its update_running_mean to False",
            RuntimeWarning,
            stacklevel=1,
        )
    return env


def play_wrapped(
    policy: Any,
    task: Task,
    seeds: range,
    starts: np.ndarray | None,
    wrappers: Sequence[Wrapper],
    report: Callable[[int], Any],
) -> Recording:
    """Play the episode of each env seed in an env of its own. The policy sees them as one batch."""
    with contextlib.ExitStack() as closing:
        envs = [closing.enter_context(wrapped_env(task, wrappers)) for _ in seeds]
        recorders = [next(e for e in _layers(env) if isinstance(e, _Recorder)) for env in envs]
        latest = [
            env.reset(seed=seeds[i], options=None if starts is None else {"positions": starts[i]})[
                0
            ]
            for i, env in enumerate(envs)
        ]
        space, decide = envs[0].observation_space, decider(policy, len(envs))
        running, inputs, reported = list(range(len(envs))), [], 0
        while running:
            inputs.append(_batch(space, latest[:1]))
            actions = decide(_batch(space, latest))
            if np.shape(actions)[:1] != (len(envs),):
                raise ValueError("predict must take a batch, and return an action for each row")
            for i in list(running):
                latest[i], _, terminated, truncated, _ = envs[i].step(actions[i])
                if terminated or truncated:
                    running.remove(i)
            steps = sum(len(recorder.actions) for recorder in recorders)
            report(steps - reported)
            reported = steps
    if not all(recorder.has_ended for recorder in recorders):
        raise ValueError("a wrapper ended an episode before the horizon: leave that wrapper out")
    has_other_starts = starts is not None and not all(each.options for each in recorders)
    if [recorder.seed for recorder in recorders] != list(seeds) or has_other_starts:
        raise ValueError("a wrapper resets the env to other episodes: leave that wrapper out")
    names = "observations", "actions", "totals"
    played = Recording.of(task, [[getattr(r, n) for r in recorders] for n in names], None, inputs)
    same = Episodes(task, len(seeds))  # For their noise.
    same.reset(seeds=seeds)
    luck = [np.sum(played.actions[:, k] * same.noise(k), 1) for k in range(task.n_steps)]
    return dataclasses.replace(played, alignments=np.sum(luck, 0))


def _layers(env: gym.Env) -> list[gym.Env]:
    return [env, *_layers(env.env)] if isinstance(env, gym.Wrapper) else [env]


def _is_still_learning(layer: gym.Env) -> bool:
    return isinstance(layer, gym.wrappers.NormalizeObservation) and layer.update_running_mean


def _batch(space: gym.Space, observations: list[Any]) -> Any:
    empty: Any = create_empty_array(space, len(observations))
    return concatenate(space, observations, empty)
