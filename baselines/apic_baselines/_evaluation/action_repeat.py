"""Finding the number of simulator steps for which each of a policy's actions is held."""

import dataclasses
import functools
import inspect
from typing import Any

from apic_baselines._evaluation.sb3_models import SB3Agent
from apic_gym._interface import checks


@dataclasses.dataclass(frozen=True)
class HeldPolicy:
    """A policy paired with an action repeat, which overrides any that the policy declares."""

    policy: Any
    action_repeat: int


def resolve_action_repeat(policy: Any, given: int | None = None) -> int:
    """Return the repeat to play with: the `given` one, or else the policy's own, or else 1."""
    if given is not None:
        return checks.count("action_repeat", given)
    return declared_action_repeat(policy) or 1


def declared_action_repeat(policy: Any) -> int | None:
    """Return the repeat that a policy declares, or None if it declares none.

    That is its attribute `action_repeat`, or else that of its action space. The envs record their
    repeat on their action space, which Stable-Baselines3 saves with a model.
    """
    owners = _owners(policy)
    for owner in (*owners, *(getattr(each, "action_space", None) for each in owners)):
        if (repeat := getattr(owner, "action_repeat", None)) is not None:
            return checks.count("the policy's action_repeat", repeat)
    return None


def _owners(policy: Any) -> list[Any]:
    """Return `policy` and the objects that it stands for, such as the model of `model.predict`."""
    if isinstance(policy, functools.partial):
        return [policy, *_owners(policy.func)]
    if inspect.ismethod(policy):
        return [policy, *_owners(policy.__self__)]
    return [policy, policy.model] if isinstance(policy, SB3Agent) else [policy]
