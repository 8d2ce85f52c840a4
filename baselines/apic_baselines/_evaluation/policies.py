"""From whatever a user calls a policy to an `Actor` that suits the env."""

import functools
import inspect
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from apic_baselines._controllers.base import Controller
from apic_baselines._evaluation.actors import Actor, Takes
from apic_baselines._evaluation.sb3_models import SB3Agent, is_sb3_model, live_agent
from apic_gym import Task

# A `predict` from these packages takes any batch, and keeps no memory but the state it returns.
_STATELESS = ("apic_baselines", "stable_baselines3", "sb3_contrib", "sbx")


def fitted(policy: Any, task: Task, env: gym.Env) -> Actor:
    """The policy, with what belongs to it applied. Warns where it was made for another env."""
    policy = _owner_of_predict(policy)
    if not callable(getattr(policy, "predict", None)):
        if not callable(policy):
            raise TypeError(
                f"a policy is a function of the observation or has a predict(obs) method, and "
                f"{type(policy).__name__} is neither: build one with make_policy, or pass an agent"
            )
        return Actor(policy, env.action_space.shape)
    if is_sb3_model(policy):
        policy = live_agent(policy, task.n_steps)
    if isinstance(policy, SB3Agent) and policy.caveat:
        _warn(policy.caveat)
    _check_observations(getattr(policy, "observation_space", None), env.observation_space)
    _check_max_control(policy, task)
    own, wanted = getattr(policy, "action_space", None), env.action_space
    actor = _actor(policy, wanted.shape)
    if not (isinstance(own, gym.spaces.Box) and isinstance(wanted, gym.spaces.Box)):
        return actor
    if own.shape != wanted.shape or _same_bounds(own, wanted) or not own.is_bounded():
        return actor  # Unbounded actions come from `ClipAction`, and the env clips them alike.
    _warn(
        f"the agent's actions lie in [{own.low.min():g}, {own.high.max():g}], so they are "
        "mapped to the env's as RescaleAction does. If they meant something else, pass the "
        "wrappers that it was trained under"
    )
    actor.rescale = functools.partial(_rescaled, own=own, wanted=wanted)
    return actor


def _owner_of_predict(policy: Any) -> Any:
    """`model` for `model.predict`, so that both act deterministically behind its `VecNormalize`."""
    method = policy
    if isinstance(policy, functools.partial) and not policy.args:
        method = policy.func if policy.keywords in ({}, {"deterministic": True}) else policy
    is_predict = inspect.ismethod(method) and getattr(method.__self__, "predict", None) == method
    return method.__self__ if is_predict else policy


def _actor(policy: Any, action_shape: tuple[int, ...] | None) -> Actor:
    """For an object with `predict`. The package that defines its methods tells how to call it."""

    def is_known(method: Any) -> bool:
        return str(getattr(method, "__module__", "")).partition(".")[0] in _STATELESS

    if not is_known((policy.model if isinstance(policy, SB3Agent) else policy).predict):
        return Actor(policy, action_shape)
    is_stateless = not isinstance(policy, Controller) or is_known(policy.controls)
    members = getattr(policy, "_member_actors", ())
    return Actor(policy, action_shape, Takes.BATCH, is_stateless, members)


def _rescaled(action: np.ndarray, own: gym.spaces.Box, wanted: gym.spaces.Box) -> np.ndarray:
    """Map an action linearly from the policy's own bounds to the env's."""
    share = (action - own.low) / (own.high - own.low)
    return wanted.low + share * (wanted.high - wanted.low)


def _check_observations(own: Any, given: gym.Space) -> None:
    if not (isinstance(own, gym.spaces.Box) and isinstance(given, gym.spaces.Box)):
        return
    if given.dtype == np.uint8 and own.shape == (*given.shape[2:], *given.shape[:2]):
        return  # Stable-Baselines3 stores an image's channels first, and transposes its input.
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
