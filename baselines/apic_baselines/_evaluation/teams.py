"""A policy for each particle, joined into one policy for the task."""

import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from apic_baselines._evaluation.actors import Actor
from apic_baselines._evaluation.policies import fitted
from apic_gym import load_task
from apic_gym._interface import Roster
from apic_gym._interface.support import TaskSource


def team(policies: Any, task: TaskSource, neighbours: int | None = None) -> Any:
    """Join the agents of `parallel_env(task, neighbours)` into a policy that `evaluate` scores.

    Args:
        policies: one that all agents share, or a mapping from each agent's name to its own. Each
            is a function of that agent's observation, or has `predict`. A policy that keeps memory
            on itself must not be shared: give each agent its own.
    """
    task = load_task(task)
    roster = Roster(task, neighbours)
    if not isinstance(policies, Mapping):
        policies = dict.fromkeys(roster.agents, policies)
    if set(policies) != set(roster.agents):
        raise ValueError(f"policies must have one for each of {', '.join(roster.agents[:20])}")
    members = {}
    for agent in roster.agents:
        seen, actions = roster.observation_spaces[agent], roster.action_spaces[agent]
        spaces: Any = types.SimpleNamespace(observation_space=seen, action_space=actions)
        members[agent] = fitted(policies[agent], task, spaces)
    return _Team(roster, members)


class _Team:
    """Its state holds each member's own, so that they may be recurrent."""

    def __init__(self, roster: Roster, members: dict[str, Actor]) -> None:
        self._roster, self._member_actors = roster, list(members.values())

    def predict(
        self, obs: np.ndarray, state: Any = None, episode_start: Any = None, **_: Any
    ) -> tuple[np.ndarray, Any]:
        batch, members = np.atleast_2d(obs), self._member_actors
        starts = batch[:, -1] == 0 if episode_start is None else np.atleast_1d(episode_start)
        views, states = self._roster.views(batch).values(), state or [None] * len(members)
        results = [
            member.act(view[0], own, bool(starts[0]))
            if len(batch) == 1
            else member.act_on_batch(view, own, starts)
            for member, view, own in zip(members, views, states, strict=True)
        ]
        actions, state = zip(*results, strict=True)
        return np.concatenate(actions, -1).reshape(*np.shape(obs)[:-1], -1), state
