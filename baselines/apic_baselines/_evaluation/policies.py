"""From whatever a user calls a policy to something with `predict` that suits the env."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, iterate

from apic_baselines._evaluation.sb3_models import SB3Agent, is_sb3_model, live_agent
from apic_gym import Task


def fitted(policy: Any, task: Task, env: gym.Env) -> Any:
    """The policy, with what belongs to it applied. Warns where it was made for another env."""
    if not callable(getattr(policy, "predict", None)):
        if not callable(policy):
            raise TypeError(
                f"a policy is a function of the observation or has a predict(obs) method, and "
                f"{type(policy).__name__} is neither: build one with make_policy, or pass an agent"
            )
        return _Function(policy, env)
    if is_sb3_model(policy):
        policy = live_agent(policy, task.n_steps)
    if isinstance(policy, SB3Agent) and policy.caveat:
        _warn(policy.caveat)
    _check_observations(getattr(policy, "observation_space", None), env.observation_space)
    _check_max_control(policy, task)
    actions, wanted = getattr(policy, "action_space", None), env.action_space
    if not (isinstance(actions, gym.spaces.Box) and isinstance(wanted, gym.spaces.Box)):
        return policy
    if actions.shape != wanted.shape or _same_bounds(actions, wanted) or not actions.is_bounded():
        return policy  # Unbounded actions come from `ClipAction`, and the env clips them alike.
    _warn(
        f"the agent's actions lie in [{actions.low.min():g}, {actions.high.max():g}], so they are "
        "mapped to the env's as RescaleAction does. If they meant something else, pass the "
        "wrappers that it was trained under"
    )
    return _Rescaled(policy, actions, wanted)


def decider(policy: Any, count: int) -> Callable[[Any], np.ndarray]:
    """Wrap `policy.predict` for `count` episodes from their start, with the keywords it takes."""
    state, begun = None, False

    def decide(obs: Any) -> np.ndarray:
        nonlocal state, begun
        action, state = predict(obs, state=state, episode_start=np.full(count, not begun))
        begun = True
        return action

    predict = _with_keywords(policy)
    return decide


def _with_keywords(policy: Any) -> Callable[..., tuple[np.ndarray, Any]]:
    parameters = inspect.signature(policy.predict).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())

    def predict(obs: Any, **offered: Any) -> tuple[np.ndarray, Any]:
        offered["deterministic"] = True
        taken = {key: value for key, value in offered.items() if takes_any or key in parameters}
        return _as_pair(policy.predict(obs, **taken))

    return predict


def _as_pair(result: Any) -> tuple[np.ndarray, Any]:
    action, state = result if isinstance(result, tuple) else (result, None)
    return np.asarray(action), state


class _Function:
    """A function of one observation or, if it cannot take one, of a batch.

    One at a time comes first: given a batch, a function of one may be wrong without failing.
    """

    def __init__(self, function: Callable[[Any], Any], env: gym.Env) -> None:
        self._function, self._shape = function, env.action_space.shape
        self._batches = batch_space(env.observation_space)
        self._takes_one: bool | None = None

    def predict(self, obs: Any) -> np.ndarray:
        rows = list(iterate(self._batches, obs))
        if self._takes_one is None:
            return self._first(obs, rows)
        return np.stack([*map(self._call, rows)]) if self._takes_one else self._call(obs)

    def _first(self, obs: Any, rows: list[Any]) -> np.ndarray:
        try:
            action = self._call(rows[0])
            if action.shape != self._shape:
                raise ValueError(
                    f"the policy must return an action of shape {self._shape}, but for one "
                    f"observation it returns shape {action.shape}"
                )
        except Exception:  # A function of batches may fail on one observation in any way.
            self._takes_one, actions = False, self._call(obs)
            if actions.shape[:1] != (len(rows),) or actions.shape[1:] != self._shape:
                raise
            return actions
        self._takes_one = True
        return np.stack([action, *map(self._call, rows[1:])])

    def _call(self, obs: Any) -> np.ndarray:
        result = self._function(obs)
        # A pair is an action and a state, unless it is the two coordinates of an action.
        is_action = isinstance(result, tuple) and all(np.isscalar(entry) for entry in result)
        return np.asarray(result) if is_action else _as_pair(result)[0]


@dataclasses.dataclass(frozen=True)
class _Rescaled:
    """A policy whose actions are mapped linearly from its own bounds to the env's."""

    policy: Any
    own: gym.spaces.Box
    wanted: gym.spaces.Box

    def predict(self, obs: Any, **keywords: Any) -> tuple[np.ndarray, Any]:
        action, state = _with_keywords(self.policy)(obs, **keywords)
        share = (action - self.own.low) / (self.own.high - self.own.low)
        return self.wanted.low + share * (self.wanted.high - self.wanted.low), state


def _check_observations(own: Any, given: gym.Space) -> None:
    if not (isinstance(own, gym.spaces.Box) and isinstance(given, gym.spaces.Box)):
        return
    if own.shape != given.shape:
        raise ValueError(
            f"the agent takes observations of shape {own.shape}, and the env's have shape "
            f"{given.shape}: choose the task and the wrappers that it was trained under"
        )
    if not _same_bounds(own, given):
        _warn(
            "the agent was trained on observations with other bounds than the env's, so its score "
            "may mean little: pass the wrappers that it was trained under"
        )


def _check_max_control(policy: Any, task: Task) -> None:
    """Our agents remember it, controllers have their task, and our action spaces carry it."""
    for owner in policy, getattr(policy, "task", None), getattr(policy, "action_space", None):
        own = getattr(owner, "max_control", None)
        if isinstance(own, float) and not np.isclose(own, task.max_control, atol=0):
            return _warn(
                f"the policy was made for max_control = {own:g}, and the task has "
                f"{task.max_control:g}, so its actions mean other controls here: give the task "
                "the same max_control"
            )


def _same_bounds(first: gym.spaces.Box, second: gym.spaces.Box) -> bool:
    return np.allclose([first.low, first.high], [second.low, second.high])


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=5)
