"""Adapting a user's policy, in any supported form, to an `Actor` for a given env."""

import functools
import inspect
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from apic_baselines._controllers.base import Controller
from apic_baselines._evaluation.actors import Actor, InputKind
from apic_baselines._evaluation.sb3_models import SB3Agent, agent_from_model, is_sb3_model
from apic_gym import Task
from apic_gym._interface import TaskInfo

# A `predict` from these packages accepts any batch, and its only memory is the state it returns.
_STATELESS_PACKAGES = ("apic_baselines", "stable_baselines3", "sb3_contrib", "sbx")


def adapt_policy(policy: Any, task: Task, env: gym.Env) -> Actor:
    """Wrap `policy` in an `Actor` that can act in `env`.

    A Stable-Baselines3 model gets its `VecNormalize` statistics, and actions with other bounds are
    rescaled to the env's. A warning is issued if the policy seems to have been made for another
    env.
    """
    policy = _unwrap_predict(policy)
    if not callable(getattr(policy, "predict", None)):
        if not callable(policy):
            raise TypeError(
                f"a policy is a function of the observation or has a predict(obs) method, and "
                f"{type(policy).__name__} is neither: build one with make_policy, or pass an agent"
            )
        return Actor(policy, env.action_space.shape)
    if is_sb3_model(policy):
        policy = agent_from_model(policy, task.n_steps)
    if isinstance(policy, SB3Agent) and policy.caveat:
        _warn(policy.caveat)
    _check_observations(getattr(policy, "observation_space", None), env.observation_space)
    _check_max_control(policy, task)
    policy_space, env_space = getattr(policy, "action_space", None), env.action_space
    if isinstance(policy_space, gym.spaces.Discrete) and policy_space != env_space:
        raise ValueError(
            f"the agent's actions are {policy_space}, and the env's are {env_space}: choose the "
            "task and the wrappers that it was trained under"
        )
    actor = _actor_for_model(policy, env_space.shape)
    if not (isinstance(policy_space, gym.spaces.Box) and isinstance(env_space, gym.spaces.Box)):
        return actor
    if (
        policy_space.shape != env_space.shape
        or _same_bounds(policy_space, env_space)
        or not policy_space.is_bounded()
    ):
        return actor  # Unbounded actions come from `ClipAction`, and the env clips the same way.
    low, high = policy_space.low.min(), policy_space.high.max()
    _warn(
        f"the agent's actions lie in [{low:g}, {high:g}], so they are mapped to the env's as "
        "RescaleAction does. If they meant something else, pass the wrappers that it was "
        "trained under"
    )
    actor.rescale = functools.partial(
        _rescale_action, policy_space=policy_space, env_space=env_space
    )
    return actor


def _unwrap_predict(policy: Any) -> Any:
    """Return `model` if `policy` is `model.predict`, and otherwise `policy` itself.

    This gives both forms the same score: they act deterministically, and with the model's
    `VecNormalize` statistics.
    """
    method = policy
    if isinstance(policy, functools.partial) and not policy.args:
        method = policy.func if policy.keywords in ({}, {"deterministic": True}) else policy
    is_predict = inspect.ismethod(method) and getattr(method.__self__, "predict", None) == method
    return method.__self__ if is_predict else policy


def _actor_for_model(policy: Any, action_shape: tuple[int, ...] | None) -> Actor:
    """Build the `Actor` for an object that has a `predict` method.

    If a package in `_STATELESS_PACKAGES` defines the method, it is known to accept batches.
    Otherwise the actor finds out on its first call.
    """

    def is_from_known_package(method: Any) -> bool:
        return str(getattr(method, "__module__", "")).partition(".")[0] in _STATELESS_PACKAGES

    model = policy.model if isinstance(policy, SB3Agent) else policy
    if not is_from_known_package(model.predict):
        return Actor(policy, action_shape)
    # A user's subclass of `Controller` inherits our `predict`, but may keep memory in `controls`.
    is_stateless = not isinstance(policy, Controller) or is_from_known_package(policy.controls)
    members = getattr(policy, "_member_actors", ())
    return Actor(policy, action_shape, InputKind.BATCH, is_stateless, members)


def _rescale_action(
    action: np.ndarray, policy_space: gym.spaces.Box, env_space: gym.spaces.Box
) -> np.ndarray:
    """Map an action linearly from the policy's own bounds to the env's."""
    fraction = (action - policy_space.low) / (policy_space.high - policy_space.low)
    return env_space.low + fraction * (env_space.high - env_space.low)


def _check_observations(policy_space: Any, env_space: gym.Space) -> None:
    """Raise if the two observation spaces differ in shape, and warn if they differ in bounds."""
    if not (isinstance(policy_space, gym.spaces.Box) and isinstance(env_space, gym.spaces.Box)):
        return
    channels_first = (*env_space.shape[2:], *env_space.shape[:2])
    if env_space.dtype == np.uint8 and policy_space.shape == channels_first:
        return  # Stable-Baselines3 stores an image's channels first, and transposes its input.
    if policy_space.shape != env_space.shape:
        raise ValueError(
            f"the agent takes observations of shape {policy_space.shape}, and the env's have shape "
            f"{env_space.shape}: choose the task and the wrappers that it was trained under"
        )
    if not _same_bounds(policy_space, env_space):
        _warn(
            "the agent was trained on observations with other bounds than the env's, so its score "
            "may mean little: pass the wrappers that it was trained under"
        )


def _check_max_control(policy: Any, task: Task) -> None:
    """Warn if the policy was made for a different `max_control` than the task has.

    The value is looked up on the policy (our trained agents), on its task (controllers), and on its
    action space (models that were trained on our envs).
    """
    if not TaskInfo(task).is_scaled_force:
        return None
    for owner in policy, getattr(policy, "task", None), getattr(policy, "action_space", None):
        max_control = getattr(owner, "max_control", None)
        if isinstance(max_control, float) and not np.isclose(max_control, task.max_control, atol=0):
            return _warn(
                f"the policy was made for max_control = {max_control:g}, and the task has "
                f"{task.max_control:g}, so its actions mean other controls here: give the task "
                "the same max_control"
            )


def _same_bounds(first: gym.spaces.Box, second: gym.spaces.Box) -> bool:
    return np.allclose([first.low, first.high], [second.low, second.high])


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=5)
