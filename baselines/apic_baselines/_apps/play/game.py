"""The state and rules of the game, independent of the display and the input devices."""

import contextlib
import enum
from typing import Any

import numpy as np

from apic_baselines._evaluation.episodes import rollout
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._optimum.result import Optimum, reference
from apic_gym import ActiveParticlesEnv, DivergenceError, Task
from apic_gym._interface import TaskInfo, observations


class Phase(enum.Enum):
    """The state of the current round."""

    READY = enum.auto()
    RUNNING = enum.auto()
    PAUSED = enum.auto()
    FINISHED = enum.auto()
    DIVERGED = enum.auto()


class Game:
    """A sequence of rounds on one task.

    Each round is an ordinary episode of the env, so the player's cost is comparable with an
    agent's.

    Attributes:
        history: the positions so far, as an array (particles, d) for the start and for each step.
        actions: the action of each step so far.
        totals: the env's latest `info`, with the work and the cost so far.
        ghost: the rollout of the controller `policy`, with the same start and noise as the player.
        best: the player's lowest cost with the current seed, or None if no round has finished.
    """

    def __init__(self, task: Task, policy: Any, name: str, optimum: Optimum, seed: int = 0) -> None:
        self.task, self.ghost_name, self.optimum = task, name, reference(optimum)
        self._env = ActiveParticlesEnv(task, feedback=True)  # A player always sees the particles.
        self._policy = policy
        # Take one step now, so that JAX compilation does not delay the player's first move.
        self._env.reset(seed=0)
        with contextlib.suppress(DivergenceError):
            self._env.step(np.zeros(task.action_size))
        self.new_round(seed)

    def new_round(self, seed: int) -> None:
        """Set up a round with the start and noise of `seed`, and forget the best cost."""
        self.seed = seed
        self.ghost = rollout(self._policy, self.task, seed=seed)
        self.best: float | None = None
        self.retry()

    def retry(self) -> None:
        """Reset the round to its start, keeping the same noise."""
        env_seed = evaluation_seeds(self.seed, 1).start  # The seed of the ghost's episode.
        obs, self.totals = self._env.reset(seed=env_seed)
        self.history = [observations.positions(obs, self.task.shape)]
        self.actions: list[np.ndarray] = []
        self.phase = Phase.READY

    def start(self) -> None:
        """Start the round if it has not started yet."""
        if self.phase is Phase.READY:
            self.phase = Phase.RUNNING

    def toggle(self) -> None:
        """Start, pause or resume the round, or reset it if it has ended."""
        if self.phase is Phase.RUNNING:
            self.phase = Phase.PAUSED
        elif self.phase in (Phase.READY, Phase.PAUSED):
            self.phase = Phase.RUNNING
        else:
            self.retry()

    def step(self, control: np.ndarray) -> None:
        """Apply the control, of shape (particles, d), or the nearest action to it, if running."""
        if self.phase is not Phase.RUNNING:
            return
        try:
            t, x = self.task.dt * (len(self.history) - 1), self.history[-1][..., None]
            action = TaskInfo(self.task).nearest_actions(t, x, control[..., None])[:, 0]
            obs, _, ended, _, self.totals = self._env.step(action)
        except DivergenceError:
            self.phase = Phase.DIVERGED
            return
        self.history.append(observations.positions(obs, self.task.shape))
        self.actions.append(action)
        if ended:
            cost = self.totals["cost"]
            self.phase = Phase.FINISHED
            self.best = cost if self.best is None else min(self.best, cost)
