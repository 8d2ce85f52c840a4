"""A task as a team's game: who acts, on what, and what each one sees."""

import functools

import gymnasium as gym
import numpy as np

from apic_gym._core import checks
from apic_gym._core.task import Task, driven_mask, space_of
from apic_gym._envs import contract
from apic_gym._envs.bounds import position_box


class Roster:
    """One agent for each particle that is driven, in the particles' order.

    Attributes:
        agents: their names.
        observation_spaces, action_spaces: by name.
    """

    def __init__(self, task: Task, neighbours: int | None) -> None:
        (count, d), sizes = task.shape, driven_mask(task).sum(1)
        if (
            neighbours is not None
            and (neighbours := checks.count("neighbours", neighbours, 0)) >= count
        ):
            raise ValueError(f"neighbours must be below the task's {count} particles, or None")
        self._shape, self._space, self._neighbours = task.shape, space_of(task), neighbours
        self.task, self._particles = task, np.flatnonzero(sizes)
        self.agents = [f"particle_{i}" for i in self._particles]

        seen = contract.observation_space(task)
        if neighbours is not None:
            seen = position_box(d * (1 + neighbours), 2 * checks.POSITION_LIMIT)
        self.observation_spaces: dict[str, gym.Space] = dict.fromkeys(self.agents, seen)
        self.action_spaces: dict[str, gym.Space] = {
            agent: gym.spaces.Box(-1.0, 1.0, (int(size),), np.float32)
            for agent, size in zip(self.agents, sizes[self._particles], strict=True)
        }

    def views(self, obs: np.ndarray) -> dict[str, np.ndarray]:
        """What each agent sees of the Gymnasium env's observations, (B, N·d + 1)."""
        if self._neighbours is None:
            return {agent: obs.copy() for agent in self.agents}
        x, own = obs[:, :-1].reshape(len(obs), *self._shape), self._particles
        offsets = np.asarray(self._space.nearest(x[:, self._others] - x[:, own, None], -1))
        order = np.argsort(np.sum(offsets**2, -1), -1, kind="stable")[..., : self._neighbours]
        nearest = np.take_along_axis(offsets, order[..., None], 2).reshape(len(x), len(own), -1)
        clock = np.repeat(obs[:, None, -1:], len(own), 1)
        views = np.concatenate([x[:, own], nearest, clock], -1, dtype=np.float32)
        return dict(zip(self.agents, views.swapaxes(0, 1), strict=True))

    @functools.cached_property
    def _others(self) -> np.ndarray:
        """For each agent, all particles but its own."""
        return np.stack([np.delete(np.arange(self._shape[0]), i) for i in self._particles])
