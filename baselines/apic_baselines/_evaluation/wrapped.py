"""Running a policy in Gymnasium envs, under the wrappers that it was trained with.

Costs are recorded from the innermost env, so a wrapper can affect the score only through the
actions.
"""

import contextlib
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from apic_baselines._evaluation.actors import Actor, InputKind
from apic_baselines._evaluation.recording import Episode
from apic_baselines._evaluation.snapshots import Snapshot
from apic_gym import PRESETS, Task
from apic_gym._interface import Episodes

Wrapper = Callable[[gym.Env], gym.Env]


class _Recorder(gym.Wrapper):
    """The innermost wrapper. It records each episode, and the seed and options of its reset."""

    has_rendered = False

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.simulator: Episodes = vars(env.unwrapped)["_episodes"]

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self.simulator.keep_history(True)
        self.seed, self.options = arguments.get("seed"), arguments.get("options")
        return self.env.reset(**arguments)

    def render(self) -> Any:
        self.has_rendered = True
        return self.env.render()

    def checked_episode(self, seed: int, start: np.ndarray | None) -> Episode:
        """Return the recorded episode, after checking that no wrapper cut it short or replaced it.

        `seed` and `start` are the seed and the start positions that the reset asked for.
        """
        if not self.simulator.terminated.item():
            raise ValueError(
                "a wrapper ended an episode before the horizon: leave that wrapper out"
            )
        if self.seed != seed or (start is not None and not self.options):
            raise ValueError("a wrapper resets the env to other episodes: leave that wrapper out")
        return Episode(*self.simulator.record(0))


def wrapped_env(task: Task, wrappers: Sequence[Wrapper], action_repeat: int) -> gym.Env:
    """Build the task's env with a `_Recorder` and then `wrappers`, from innermost to outermost."""
    if not isinstance(wrappers, Sequence) or not all(map(callable, wrappers)):
        raise TypeError("wrappers must be a list of functions from an env to a wrapped env")
    render_mode = "rgb_array" if wrappers else None  # Nothing is drawn unless a wrapper asks.
    env: gym.Env = _Recorder(
        gym.make(
            PRESETS["default"], task=task, render_mode=render_mode, action_repeat=action_repeat
        )
    )
    for wrapper in wrappers:
        env = wrapper(env)
        if not isinstance(env, gym.Env):
            raise TypeError(f"a wrapper must return a gymnasium.Env, not {type(env).__name__}")
    if any(_updates_normalisation(layer) for layer in _layers(env)):
        warnings.warn(
            "NormalizeObservation starts from nothing when the policy is scored: give it the "
            "obs_rms of the training, and set its update_running_mean to False",
            RuntimeWarning,
            stacklevel=1,
        )
    return env


class SingleEnv:
    """One wrapped env that plays episodes one after another, as a user's own loop would."""

    def __init__(self, task: Task, wrappers: Sequence[Wrapper], action_repeat: int) -> None:
        self._env = wrapped_env(task, wrappers, action_repeat)
        self._has_played = False
        self._wrapper_snapshot = Snapshot(*wrappers) if wrappers else None

    def is_needed(self, actor: Actor) -> bool:
        """Return whether the next episode must be played alone in this env, and not in parallel."""
        if actor.needs_whole_batch():
            return False
        if not actor.allows_batches():
            return True
        if self._wrapper_snapshot is None:
            return False
        # Parallel episodes need a copy of the wrappers each. The first episode shows whether the
        # wrappers render, or keep memory that the copies would share. Rendering rules out copies,
        # because a batch of frames takes much memory and videos would go to the same files.
        records_video = any(
            isinstance(layer, gym.wrappers.RecordVideo) for layer in _layers(self._env)
        )
        renders = records_video or _find_recorder(self._env).has_rendered
        cannot_batch = actor.input_kind is InputKind.ONE
        may_share_memory = (
            not self._wrapper_snapshot.is_complete or self._wrapper_snapshot.has_changed()
        )
        return cannot_batch or not self._has_played or renders or may_share_memory

    def play(self, actor: Actor, seed: int, start: np.ndarray | None) -> Episode:
        """Play one episode. If the actor has no decision times yet, store this episode's on it."""
        obs = _reset(self._env, seed, start)
        state, has_ended = None, False
        seconds: list[float] = []
        while not has_ended:
            begin = time.perf_counter()
            action, state = actor.act(obs, state, not seconds)
            seconds.append(time.perf_counter() - begin)
            obs, _, terminated, truncated, _ = self._env.step(action)
            has_ended = terminated or truncated
        actor.decision_times = actor.decision_times or seconds
        self._has_played = True
        return _find_recorder(self._env).checked_episode(seed, start)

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
    """Play one episode for each seed in parallel, each in its own wrapped env.

    The policy receives the observations of all envs as one batch. `report` is called with the
    number of simulator steps taken since its last call.
    """
    each_start = [None] * len(seeds) if starts is None else list(starts)
    with contextlib.ExitStack() as closing:
        envs = [
            closing.enter_context(wrapped_env(task, wrappers, actor.action_repeat)) for _ in seeds
        ]
        recorders = list(map(_find_recorder, envs))
        observations_now = list(map(_reset, envs, seeds, each_start))
        space, state = envs[0].observation_space, None
        seconds: list[float] = []
        running, reported = list(range(len(envs))), 0
        while running:
            obs = _stack_observations(space, observations_now)
            begin = time.perf_counter()
            actions, state = actor.act_on_batch(obs, state, np.full(len(envs), not seconds))
            seconds.append(time.perf_counter() - begin)
            for i in list(running):
                observations_now[i], _, terminated, truncated, _ = envs[i].step(actions[i])
                if terminated or truncated:
                    running.remove(i)
            steps = sum(recorder.simulator.k.item() for recorder in recorders)
            report(steps - reported)
            reported = steps
    # A policy that cannot play a single episode has not been timed anywhere else.
    actor.decision_times = actor.decision_times or seconds
    return list(map(_Recorder.checked_episode, recorders, seeds, each_start))


def _reset(env: gym.Env, seed: int, start: np.ndarray | None) -> Any:
    return env.reset(seed=seed, options=None if start is None else {"positions": start})[0]


def _find_recorder(env: gym.Env) -> _Recorder:
    return next(layer for layer in _layers(env) if isinstance(layer, _Recorder))


def _layers(env: gym.Env) -> list[gym.Env]:
    """Return each wrapper around the env, outermost first, followed by the env itself."""
    return [env, *_layers(env.env)] if isinstance(env, gym.Wrapper) else [env]


def _updates_normalisation(layer: gym.Env) -> bool:
    return isinstance(layer, gym.wrappers.NormalizeObservation) and layer.update_running_mean


def _stack_observations(space: gym.Space, observations: list[Any]) -> Any:
    empty: Any = create_empty_array(space, len(observations))
    return concatenate(space, observations, empty)
