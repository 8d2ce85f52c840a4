"""Playing a policy in Gymnasium envs, behind any wrappers that it was trained under.

The score is read from underneath the wrappers, so none of them can change it but through actions.
"""

import contextlib
import operator
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from apic_baselines._evaluation.actors import Actor, Takes
from apic_baselines._evaluation.recording import TOTALS, Episode
from apic_baselines._evaluation.snapshots import Snapshot
from apic_gym import PRESETS, Task

Wrapper = Callable[[gym.Env], gym.Env]

_totals_in = operator.itemgetter(*TOTALS)


class _Recorder(gym.Wrapper):
    """Lies directly on the env, and notes what it does."""

    has_rendered = False

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(**arguments)
        self.episode = Episode([obs.copy()], [], [_totals_in(info)])
        self.seed, self.options = arguments.get("seed"), arguments.get("options")
        self.has_ended = False
        return obs, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        obs, _, self.has_ended, _, info = result = self.env.step(action)
        observations, actions, totals = self.episode
        observations.append(obs.copy())
        actions.append(np.array(action))
        totals.append(_totals_in(info))
        return result

    def render(self) -> Any:
        self.has_rendered = True
        return self.env.render()

    def finished(self, seed: int, start: np.ndarray | None) -> Episode:
        """The episode, if it is the whole one of this seed and start."""
        if not self.has_ended:
            raise ValueError(
                "a wrapper ended an episode before the horizon: leave that wrapper out"
            )
        if self.seed != seed or (start is not None and not self.options):
            raise ValueError("a wrapper resets the env to other episodes: leave that wrapper out")
        return Episode(*map(np.array, self.episode))


def wrapped_env(task: Task, wrappers: Sequence[Wrapper]) -> gym.Env:
    """An env of the task under the wrappers, the first of them innermost."""
    if not isinstance(wrappers, Sequence) or not all(map(callable, wrappers)):
        raise TypeError("wrappers must be a list of functions from an env to a wrapped env")
    render_mode = "rgb_array" if wrappers else None  # Nothing is drawn unless a wrapper asks.
    env: gym.Env = _Recorder(gym.make(PRESETS["default"], task=task, render_mode=render_mode))
    for wrapper in wrappers:
        env = wrapper(env)
        if not isinstance(env, gym.Env):
            raise TypeError(f"a wrapper must return a gymnasium.Env, not {type(env).__name__}")
    if any(_is_still_learning(layer) for layer in _layers(env)):
        warnings.warn(
            "NormalizeObservation starts from nothing when the policy is scored: give it the "
            "obs_rms of the training, and set its update_running_mean to False",
            RuntimeWarning,
            stacklevel=1,
        )
    return env


class SingleEnv:
    """One env under the wrappers, in which episodes follow each other as in a user's own loop."""

    def __init__(self, task: Task, wrappers: Sequence[Wrapper]) -> None:
        self._env, self._has_played = wrapped_env(task, wrappers), False
        self._shared = Snapshot(*wrappers) if wrappers else None

    def is_needed(self, actor: Actor) -> bool:
        """Whether the next episode must be played here, and not side by side with others."""
        if actor.needs_whole_batch():
            return False
        if not actor.allows_batches():
            return True
        if self._shared is None:
            return False
        # The first episode shows whether the wrappers render, or keep memory that their copies
        # would share. A batch of frames takes much memory, and copies would film to the same files.
        films = any(isinstance(layer, gym.wrappers.RecordVideo) for layer in _layers(self._env))
        renders = films or _recorder(self._env).has_rendered
        gains_nothing = actor.takes is Takes.ONE
        may_share = not self._shared.is_complete or self._shared.has_changed()
        return gains_nothing or not self._has_played or renders or may_share

    def play(self, actor: Actor, seed: int, start: np.ndarray | None) -> Episode:
        """Play one episode. The actor keeps the times of its decisions in the first."""
        obs, state, seconds, has_ended = _reset(self._env, seed, start), None, list[float](), False
        while not has_ended:
            begin = time.perf_counter()
            action, state = actor.act(obs, state, not seconds)
            seconds.append(time.perf_counter() - begin)
            obs, _, terminated, truncated, _ = self._env.step(action)
            has_ended = terminated or truncated
        actor.seconds, self._has_played = actor.seconds or seconds, True
        return _recorder(self._env).finished(seed, start)

    def close(self) -> None:
        """Close the env, which makes wrappers write what they have recorded."""
        self._env.close()


def play_wrapped(
    actor: Actor,
    task: Task,
    seeds: range,
    starts: np.ndarray | None,
    wrappers: Sequence[Wrapper],
    report: Callable[[int], Any],
) -> list[Episode]:
    """Play the episode of each env seed in an env of its own. The policy sees them as one batch."""
    each_start = [None] * len(seeds) if starts is None else list(starts)
    with contextlib.ExitStack() as closing:
        envs = [closing.enter_context(wrapped_env(task, wrappers)) for _ in seeds]
        recorders, latest = list(map(_recorder, envs)), list(map(_reset, envs, seeds, each_start))
        space, state, seconds = envs[0].observation_space, None, list[float]()
        running, reported = list(range(len(envs))), 0
        while running:
            obs, begin = _batch(space, latest), time.perf_counter()
            actions, state = actor.act_on_batch(obs, state, np.full(len(envs), not seconds))
            seconds.append(time.perf_counter() - begin)
            for i in list(running):
                latest[i], _, terminated, truncated, _ = envs[i].step(actions[i])
                if terminated or truncated:
                    running.remove(i)
            steps = sum(len(recorder.episode.actions) for recorder in recorders)
            report(steps - reported)
            reported = steps
    actor.seconds = actor.seconds or seconds  # For a policy that cannot play an episode alone.
    return list(map(_Recorder.finished, recorders, seeds, each_start))


def _reset(env: gym.Env, seed: int, start: np.ndarray | None) -> Any:
    return env.reset(seed=seed, options=None if start is None else {"positions": start})[0]


def _recorder(env: gym.Env) -> _Recorder:
    return next(layer for layer in _layers(env) if isinstance(layer, _Recorder))


def _layers(env: gym.Env) -> list[gym.Env]:
    return [env, *_layers(env.env)] if isinstance(env, gym.Wrapper) else [env]


def _is_still_learning(layer: gym.Env) -> bool:
    return isinstance(layer, gym.wrappers.NormalizeObservation) and layer.update_running_mean


def _batch(space: gym.Space, observations: list[Any]) -> Any:
    empty: Any = create_empty_array(space, len(observations))
    return concatenate(space, observations, empty)
