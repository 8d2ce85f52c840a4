"""The multi-agent view of a task: its agents, their spaces and their observations."""

import functools

import gymnasium as gym
import numpy as np

from apic_gym._core import checks
from apic_gym._core.actions import ActionSet
from apic_gym._core.actuators import action_set_of
from apic_gym._core.task import Task, driven_mask, space_of
from apic_gym._envs import contract
from apic_gym._envs.bounds import position_box
from apic_gym._episodes import observations


class AgentSpaces:
    """The agents of a task: one for each particle with a driven coordinate, in particle order.

    A coordinate is driven if the control acts on it. If the actuator's action cannot be divided
    among the particles, as with one shared field, there is a single agent, named "controller".

    If `neighbours` is None, every agent observes the whole state. Otherwise an agent observes its
    own position, the offsets to that many nearest particles, and the elapsed fraction of the
    episode.

    Attributes:
        agents: the agents' names.
        observation_spaces, action_spaces, action_sets: each agent's spaces, keyed by its name.
    """

    def __init__(self, task: Task, neighbours: int | None, action_repeat: int = 1) -> None:
        count, d = task.shape
        action_sizes = driven_mask(task).sum(1)
        if neighbours is not None:
            neighbours = checks.count("neighbours", neighbours, 0)
            if not task.feedback:
                raise ValueError("without feedback no agent sees a particle: leave neighbours out")
            if neighbours >= count:
                raise ValueError(f"neighbours must be below the task's {count} particles, or None")
        self.task = task
        self._shape = task.shape
        self._space = space_of(task)
        self._neighbours = neighbours
        self._particles = np.flatnonzero(action_sizes)
        self.action_sets = {
            f"particle_{i}": ActionSet(int(action_sizes[i])) for i in self._particles
        }
        if not task.actuator._is_per_particle:
            if neighbours is not None:
                raise ValueError(
                    f"{type(task.actuator).__name__} has one agent for all particles, which has no "
                    "neighbours: leave neighbours out"
                )
            self.action_sets = {"controller": action_set_of(task)}
        self.agents = list(self.action_sets)

        box = contract.observation_space(task)
        if neighbours is not None:
            box = position_box(d * (1 + neighbours), 2 * checks.POSITION_LIMIT)
        self.observation_spaces: dict[str, gym.Space] = dict.fromkeys(self.agents, box)
        self.action_spaces = {agent: each.space() for agent, each in self.action_sets.items()}
        for space in self.action_spaces.values():
            # Stable-Baselines3 saves the action space with a model, and so saves the repeat too.
            vars(space)["action_repeat"] = action_repeat

    def views(self, obs: np.ndarray) -> dict[str, np.ndarray]:
        """Return each agent's observations, from the Gymnasium env's observations (B, N·d + 1).

        With `neighbours`, a row holds the agent's position, the offsets to its nearest particles
        (nearest first, and across periodic boundaries), and the elapsed fraction of the episode.
        """
        if self._neighbours is None:
            return {agent: obs.copy() for agent in self.agents}
        x = observations.positions(obs, self._shape)
        own = self._particles
        offsets = np.asarray(self._space.nearest(x[:, self._others] - x[:, own, None], -1))
        order = np.argsort(np.sum(offsets**2, -1), -1, kind="stable")[..., : self._neighbours]
        nearest = np.take_along_axis(offsets, order[..., None], 2).reshape(len(x), len(own), -1)
        seen = np.concatenate([x[:, own], nearest], -1)
        views = observations.of_coordinates(seen, observations.progress(obs)[:, None])
        return dict(zip(self.agents, views.swapaxes(0, 1), strict=True))

    @functools.cached_property
    def _others(self) -> np.ndarray:
        """For each agent, the indices of all particles except its own, (agents, N − 1)."""
        return np.stack([np.delete(np.arange(self._shape[0]), i) for i in self._particles])
