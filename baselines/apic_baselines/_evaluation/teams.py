"""Combining one policy per particle into a single policy for the whole task."""

import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from apic_baselines._evaluation.action_repeat import declared_action_repeat
from apic_baselines._evaluation.actors import Actor
from apic_baselines._evaluation.policies import adapt_policy
from apic_gym import load_task
from apic_gym._interface import AgentSpaces, TaskInfo, TaskSource


def team(policies: Any, task: TaskSource, neighbours: int | None = None) -> Any:
    """Combine per-agent policies into one policy that `evaluate` can score.

    The agents and their observations are those of `parallel_env(task, neighbours)`. The
    team's action repeat is the one that its members declare.

    Args:
        policies: one policy that all agents share, or a mapping from each agent's name to its
            policy. Each is a function of that agent's observation, or has `predict`. A policy that
            stores memory on itself must not be shared: give each agent its own instance.
    """
    task = load_task(task)
    agent_spaces = AgentSpaces(task, neighbours)
    if not isinstance(policies, Mapping):
        policies = dict.fromkeys(agent_spaces.agents, policies)
    if set(policies) != set(agent_spaces.agents):
        raise ValueError(
            f"policies must have an entry for each of {', '.join(agent_spaces.agents[:20])}"
        )
    members = {}
    for agent in agent_spaces.agents:
        spaces: Any = types.SimpleNamespace(
            observation_space=agent_spaces.observation_spaces[agent],
            action_space=agent_spaces.action_spaces[agent],
        )
        members[agent] = adapt_policy(policies[agent], task, spaces)
    repeats = {repeat for each in policies.values() if (repeat := declared_action_repeat(each))}
    return _JointPolicy(agent_spaces, members, repeats)


class _JointPolicy:
    """A policy that calls one policy (a member) for each particle, and joins their actions.

    The state that `predict` returns is a tuple of the members' states, so members may be recurrent.
    """

    def __init__(
        self, agent_spaces: AgentSpaces, members: dict[str, Actor], repeats: set[int]
    ) -> None:
        self._agent_spaces = agent_spaces
        self._member_actors = list(members.values())
        self._repeats = sorted(repeats)

    @property
    def action_repeat(self) -> int | None:
        """The repeat that the members declare, or None if none of them declares one."""
        if len(self._repeats) > 1:
            raise ValueError(
                f"the team's members have the action repeats {self._repeats}, but they must all "
                "act at the same steps: choose one repeat with the argument action_repeat"
            )
        return self._repeats[0] if self._repeats else None

    def predict(
        self, obs: np.ndarray, state: Any = None, episode_start: Any = None, **_: Any
    ) -> tuple[np.ndarray, Any]:
        """Return the joint action for one observation or a batch, and the members' new states."""
        batch, members = np.atleast_2d(obs), self._member_actors
        episode_starts = (
            batch[:, -1] == 0 if episode_start is None else np.atleast_1d(episode_start)
        )
        views = self._agent_spaces.views(batch).values()
        states = state or [None] * len(members)
        results = [
            member.act(view[0], member_state, bool(episode_starts[0]))
            if len(batch) == 1
            else member.act_on_batch(view, member_state, episode_starts)
            for member, view, member_state in zip(members, views, states, strict=True)
        ]
        actions, state = zip(*results, strict=True)
        joint = np.concatenate([np.reshape(each, (len(batch), -1)) for each in actions], -1)
        action_shape = TaskInfo(self._agent_spaces.task).action_set.shape
        return joint.reshape((*np.shape(obs)[:-1], *action_shape)), state
