"""The oracle of a large task that is not matched, which brackets the cost-to-go at each state."""

import numpy as np
from jaxtyping import Array
from scipy.special import stdtrit

from apic_baselines._optimum.api import bracket
from apic_baselines._optimum.bracket import dual
from apic_baselines._optimum.bracket.method import BracketSettings
from apic_baselines._optimum.model import States
from apic_baselines._optimum.policies import Policy
from apic_baselines._oracle.estimating import EstimatingOracle
from apic_gym import Task
from apic_gym._interface import Batch, Progress, flatten, kernel

_PATHS = 6  # From each state. The critic removes most of their noise.
_CONFIDENCE = 0.995  # Of the error on one side, which is about that of three standard errors.
_CHUNK = 64  # The states in one compiled call, and in one step of the progress bar.


class BracketOracle(EstimatingOracle):
    """An oracle whose value is the dual bound from a state, and whose error is the gap there.

    It uses the networks that were trained from the task's start. Far from their paths the bracket
    is wide, so the answers there are not reliable.
    """

    def __init__(self, task: Task, seed: int, effort: float, progress: bool | None) -> None:
        super().__init__(task, seed, effort, progress)
        self._bracket = bracket(task, 0, progress, effort)
        self._networks = flatten(self._bracket.networks)

    def _estimate(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        count, paths, found = len(states.k), int(_PATHS * self._effort), self._bracket
        iterations, ends = BracketSettings().iterations // 2, []
        with Progress("the oracle", self._progress, count, "state") as bar:
            for rows in np.array_split(np.arange(count), -(-count // _CHUNK)):
                origins = states.select(rows.repeat(paths))
                minima = dual.minimise(
                    self._model, found.networks, origins, found.plans, iterations, self._rng
                )
                ends.append(np.reshape([minima.least, minima.policy], (2, -1, paths)))
                bar.update(len(rows))
        lower, upper = np.concatenate(ends, 1)
        spreads = np.maximum(lower.std(1, ddof=1), upper.std(1, ddof=1))
        noise = stdtrit(paths - 1, _CONFIDENCE) * spreads / np.sqrt(paths)
        errors = (upper - lower).mean(1) + noise + found.allowance
        return lower.mean(1) - found.allowance, np.nan_to_num(errors, nan=np.inf, posinf=np.inf)

    def _running_actions(self, states: States) -> np.ndarray:
        model, count = self._model, len(states.k)
        chunks = np.resize(np.arange(count), (-(-count // _CHUNK), _CHUNK))
        actions = [
            _actions(model.device_task, self._networks, k.astype(np.int32), model.batch(x))
            for k, x in map(states.select, chunks)
        ]
        return np.concatenate(actions, -1)[:, :count]


@kernel()
def _actions(task: Task, policy: Policy, k: Array, x: Batch) -> Array:
    return policy.actions(task, k, x)
