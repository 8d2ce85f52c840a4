"""A task's set of actions, and the conversion between the env's actions and rows of numbers.

Inside the package an action is always a row of floats. For a discrete set, the row has one entry,
which is the index of the choice. Only `ActionSet` knows how a user's actions differ from that.
"""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np

from apic_gym._core import checks
from apic_gym._xla.precision import array_module


@dataclasses.dataclass(frozen=True)
class ActionSet:
    """The actions of a task: every point of [−1, 1]ᵐ, or the whole numbers below `n_choices`.

    Attributes:
        size: m, the length of a row. It is 1 for a discrete set.
        n_choices: the number of actions in a discrete set, or 0 if the set is continuous.
    """

    size: int
    n_choices: int = 0

    @classmethod
    def of_space(cls, space: Any) -> "ActionSet":
        """Return the set that a Gymnasium space describes, or raise ValueError if there is none."""
        if isinstance(space, gym.spaces.Discrete) and space.start == 0:
            return cls(1, int(space.n))
        is_vector = isinstance(space, gym.spaces.Box) and len(space.shape) == 1 and space.shape[0]
        if is_vector and (space.low == -1).all() and (space.high == 1).all():
            return cls(space.shape[0])
        raise ValueError(
            f"action_space must return Box(-1, 1, (m,)) or Discrete(m), but returns {space}: "
            "rescale the action inside velocity"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one of the env's actions."""
        return () if self.n_choices else (self.size,)

    @property
    def choices(self) -> np.ndarray | None:
        """All K actions of a discrete set, (1, K), or None if the set is continuous."""
        return np.arange(self.n_choices, dtype=np.float32)[None] if self.n_choices else None

    @property
    def n_scores(self) -> int:
        """The length of the real vector by which a network or a plan selects an action."""
        return self.n_choices or self.size

    def from_scores(self, scores: Any, axis: int = -1) -> Any:
        """Return the rows that such vectors select: the clipped vector, or its largest entry."""
        if self.n_choices:
            return scores.argmax(axis, keepdims=True).astype(scores.dtype)
        return self.clipped(scores)

    def space(self) -> gym.Space:
        """Return a new Gymnasium space of these actions."""
        if self.n_choices:
            return gym.spaces.Discrete(self.n_choices)
        return gym.spaces.Box(-1.0, 1.0, (self.size,), np.float32)

    def checked_rows(self, actions: Any, leading: tuple[int, ...] = ()) -> np.ndarray:
        """Check the env's actions, and return them as clipped float32 rows, (*leading, m)."""
        shapes = (*leading, *self.shape), (*leading, self.size)
        given = checks.finite_array("action", actions, *shapes)
        if not self.n_choices:  # Clipping first avoids an overflow.
            return np.clip(given, -1, 1).astype(np.float32, copy=False)
        is_wrong = (given < 0) | (given >= self.n_choices) | (given % 1 != 0)
        if is_wrong.any():
            raise ValueError(
                f"the action {given[is_wrong].flat[0]:g} is not in Discrete({self.n_choices}): "
                f"give a whole number from 0 to {self.n_choices - 1}"
            )
        return given.astype(np.float32).reshape(shapes[1])

    def traced_row(self, action: Any) -> Any:
        """Check only the shape of one JAX action, and return it as a row, (m,)."""
        if action.shape not in (self.shape, (self.size,)):
            raise ValueError(f"action must have shape {self.shape}, but has shape {action.shape}")
        return action.reshape(self.size)

    def clipped(self, rows: Any) -> Any:
        """Return NumPy or JAX rows with each entry clipped to its range."""
        low, high = (0, self.n_choices - 1) if self.n_choices else (-1, 1)
        return array_module(rows).clip(rows, low, high)

    def from_rows(self, rows: Any) -> Any:
        """Return NumPy or JAX rows (…, m) as the env's actions."""
        return rows[..., 0].astype(int) if self.n_choices else rows
