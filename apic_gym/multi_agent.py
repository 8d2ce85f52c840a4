"""One agent for each particle, as a PettingZoo env. It needs the `multi-agent` extra."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from apic_gym._core.checks import import_optional
from apic_gym._core.task import Task
from apic_gym._envs import contract
from apic_gym._envs.agent_spaces import AgentSpaces
from apic_gym._envs.base import TaskArguments
from apic_gym._envs.bounds import forbid_rescaling
from apic_gym._envs.single import ActiveParticlesEnv
from apic_gym._files.loading import TaskSource

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv
else:
    ParallelEnv = import_optional("pettingzoo", "multi-agent").ParallelEnv

__all__ = ["parallel_env"]


def parallel_env(
    task: TaskSource = "default",
    neighbours: int | None = None,
    render_mode: str | None = None,
    *,
    action_repeat: int = 1,
    **overrides: Any,
) -> ParallelEnv:
    """Return a PettingZoo env in which each particle that the control acts on is an agent.

    The episodes are those of the Gymnasium env, and every agent receives that env's whole reward.
    An actuator other than `Force` and `Propulsion` has a single agent, named "controller".

    Args:
        task, render_mode, action_repeat, overrides: as for `ActiveParticlesEnv`.
        neighbours: if given, an agent sees only its own position, the offsets to this many nearest
            particles, and the elapsed fraction of the episode. If None, an agent sees the Gymnasium
            env's whole observation.
    """
    env = ActiveParticlesEnv(task, render_mode, action_repeat=action_repeat, **overrides)
    return _ParallelParticlesEnv(env, neighbours)


class _ZeroTotalsInfo(dict):
    """An empty `info` that still returns 0 for any of the episode's totals that is looked up."""

    def __missing__(self, key: str) -> np.float64:
        return contract.info(*np.zeros(4))[key]


class _ParallelParticlesEnv(TaskArguments, ParallelEnv):
    """A PettingZoo env that divides an `ActiveParticlesEnv` among its driven particles."""

    def __init__(self, env: ActiveParticlesEnv, neighbours: int | None) -> None:
        self._env = env
        self._agent_spaces = AgentSpaces(env.task, neighbours, env.action_repeat)
        self._neighbours = neighbours
        self._has_stepped = False
        self._state: np.ndarray | None = None
        self.metadata = contract.METADATA | {
            "name": "active_particles_v0",
            "is_parallelizable": True,
        }
        self.possible_agents = list(self._agent_spaces.agents)
        self.agents: list[str] = []
        self.observation_spaces = self._agent_spaces.observation_spaces
        self.action_spaces = self._agent_spaces.action_spaces
        self.state_space = env.observation_space

    @property
    def task(self) -> Task:
        """The task of new episodes. If you set it, a running episode finishes on its old task."""
        return self._env.task

    @task.setter
    def task(self, source: TaskSource) -> None:
        self._env.task = source

    @property
    def action_repeat(self) -> int:
        """The number of simulator steps for which `step` holds the agents' actions."""
        return self._env.action_repeat

    @property
    def render_mode(self) -> str | None:
        return self._env.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._env.render_mode = mode

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for space in state["observation_spaces"].values():
            forbid_rescaling(space)

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict | None = None) -> tuple[dict, dict]:
        """Start an episode, and return each agent's observation and `info`."""
        obs, info = self._env.reset(seed=seed, options=options)
        # A new task may have other periodic boundaries.
        if self._agent_spaces.task is not self.task:
            self._agent_spaces = AgentSpaces(self.task, self._neighbours, self.action_repeat)
        self.agents = list(self.possible_agents)
        # SuperSuit resets without a seed when an episode ends, and merges the reset's info over
        # that of the last step. Zeros in it would replace the episode's totals.
        may_be_autoreset = seed is None and self._has_stepped
        self._has_stepped = False
        infos = {
            agent: _ZeroTotalsInfo() if may_be_autoreset else dict(info) for agent in self.agents
        }
        return self._split_observation(obs), infos

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        """Step with all agents' actions. They share one reward, and terminate together."""
        if not self.agents:
            raise gym.error.ResetNeeded("no episode is under way: call reset()")
        obs, reward, terminated, truncated, info = self._env.step(self._join_actions(actions))
        self._has_stepped = True
        rewards, terminations, truncations = (
            dict.fromkeys(self.agents, value) for value in (reward, terminated, truncated)
        )
        infos = {agent: dict(info) for agent in self.agents}
        self.agents = [] if terminated else self.agents
        return self._split_observation(obs), rewards, terminations, truncations, infos

    def state(self) -> np.ndarray:
        if self._state is None:
            raise gym.error.ResetNeeded("there is no state yet: call reset()")
        return self._state.copy()

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _split_observation(self, obs: np.ndarray) -> dict[str, np.ndarray]:
        """Store `obs` as the global state, and return each agent's observation of it."""
        self._state = obs
        return {agent: view[0] for agent, view in self._agent_spaces.views(obs[None]).items()}

    def _join_actions(self, actions: Mapping[str, Any]) -> np.ndarray:
        """Check the agents' actions, and concatenate them into the Gymnasium env's action."""
        for agent, space in self.action_spaces.items():
            if agent not in actions or np.shape(actions[agent]) != space.shape:
                raise ValueError(f"actions must hold an array of shape {space.shape} for {agent}")
        return np.hstack([actions[agent] for agent in self.agents])
