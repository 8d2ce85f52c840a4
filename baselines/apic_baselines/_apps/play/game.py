"""The rules of the game, free of any screen or input device."""

import contextlib
import enum
from typing import Any

import numpy as np

from apic_baselines._evaluation.episodes import rollout
from apic_baselines._evaluation.seeds import evaluation_seeds
from apic_baselines._optimum.result import Optimum
from apic_gym import ActiveParticlesEnv, DivergenceError, Task
from apic_gym._interface import gathered


class Phase(enum.Enum):
    """Where a round stands."""

    READY = enum.auto()
    RUNNING = enum.auto()
    PAUSED = enum.auto()
    FINISHED = enum.auto()
    DIVERGED = enum.auto()


class Game:
    """Rounds of one task. Each is an ordinary episode of the env, so its cost is comparable.

    Attributes:
        history: the player's positions so far.
        totals: the env's `info`, with the work and the cost so far.
        ghost: the rollout of `policy` from the same start, on the same noise.
        best: the player's lowest cost on this noise, if any round has finished.
    """

    def __init__(self, task: Task, policy: Any, name: str, optimum: Optimum, seed: int = 0) -> None:
        self.task, self.ghost_name, self.optimum = task, name, optimum
        self._env, self._policy = ActiveParticlesEnv(task), policy
        self._env.reset(seed=0)  # One step compiles it now, and not at the player's first move.
        with contextlib.suppress(DivergenceError):
            self._env.step(np.zeros(task.action_size))
        self.deal(seed)

    def deal(self, seed: int) -> None:
        """Get ready for a round with the start and noise of `seed`."""
        self.seed, self.ghost = seed, rollout(self._policy, self.task, seed=seed)
        self.best: float | None = None
        self.retry()

    def retry(self) -> None:
        """Get ready for the same round again."""
        obs, self.totals = self._env.reset(
            seed=evaluation_seeds(self.seed, 1).start
        )  # The ghost's.
        self.history, self.phase = [obs[:-1].reshape(self.task.shape)], Phase.READY

    def start(self) -> None:
        """Start the round, if it is waiting to."""
        if self.phase is Phase.READY:
            self.phase = Phase.RUNNING

    def toggle(self) -> None:
        """Start, pause or resume, or get ready again after the end."""
        if self.phase is Phase.RUNNING:
            self.phase = Phase.PAUSED
        elif self.phase in (Phase.READY, Phase.PAUSED):
            self.phase = Phase.RUNNING
        else:
            self.retry()

    def step(self, control: np.ndarray) -> None:
        """Apply the control u, of shape (N, d), for one step of a running round."""
        if self.phase is not Phase.RUNNING:
            return
        try:
            action = gathered(self.task, control[..., None])[:, 0] / self.task.max_control
            obs, _, ended, _, self.totals = self._env.step(action)
        except DivergenceError:
            self.phase = Phase.DIVERGED
            return
        self.history.append(obs[:-1].reshape(self.task.shape))
        if ended:
            cost = self.totals["cost"]
            self.phase = Phase.FINISHED
            self.best = cost if self.best is None else min(self.best, cost)
