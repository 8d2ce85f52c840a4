"""The oracle of a large task with noise, which estimates the lower bound F by sampling.

An agent's states lie far from the optimal paths, where the solver's feedback law is poor. So two
networks are trained independently from the states that are asked for, and F is estimated by
importance sampling under both. A state is reliable only if each network alone would agree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import logsumexp

from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.guides.base import controls_at
from apic_baselines._optimum.guides.proposal import Proposal
from apic_baselines._optimum.learning.network import LearnedGuide
from apic_baselines._optimum.learning.training import TrainingRun, round_size, train_guides
from apic_baselines._optimum.methods.sampling.attempt import Attempt
from apic_baselines._optimum.methods.sampling.mixture import Draws, Mixture
from apic_baselines._optimum.methods.sampling.settings import SamplingSettings
from apic_baselines._optimum.methods.sampling.speed import steps_per_second
from apic_baselines._optimum.methods.sampling.weights import estimate
from apic_baselines._optimum.model import Model, States, one_blas_thread
from apic_baselines._oracle.estimating import EstimatingOracle
from apic_gym import Task
from apic_gym._interface import Progress, Start, kernel, on_device

# The nominal seconds of one core for each period of training. A further period runs only if the
# last one left too many states unreliable.
_TRAINING_SECONDS = 15, 35
_MOST_ROUNDS_PER_SECOND = 20  # A small task gains little from more rounds of training.
_RELIABLE_ENOUGH = 0.95  # The share of reliable states at which training stops.
_PATHS = 64, 512  # From each state at first, and from each that those leave unreliable.
_CHUNK = 256  # The states in one compiled call, and in the sample that judges the networks.
_SETTINGS = SamplingSettings()


class _Estimates(NamedTuple):
    """F at P states, its errors, and each network's mean path cost from each state, (P, 2)."""

    values: np.ndarray
    errors: np.ndarray
    network_costs: np.ndarray


class _AmongStates(Start):
    """A start that picks one of the positions in `choices`, (P, N, d), with equal probability."""

    choices: np.ndarray

    def __call__(self, key: PRNGKeyArray) -> Array:
        return jnp.asarray(self.choices)[jax.random.randint(key, (), 0, len(self.choices))]

    @property
    def reach(self) -> float:
        return np.inf


class SampledOracle(EstimatingOracle):
    """An oracle that trains feedback laws from the states asked for, and keeps them for later."""

    def __init__(self, task: Task, seed: int, effort: float, progress: bool | None) -> None:
        super().__init__(task, seed, effort, progress)
        self._networks: list[LearnedGuide] = []
        self._speed = 0.0  # The time steps that the networks sample in a nominal second.
        self._better = 0  # The network whose paths cost less, from the last states.
        self._reliable_share = _RELIABLE_ENOUGH  # Below this, the networks are trained further.

    @one_blas_thread()
    def _estimate(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        with Progress("the oracle", self._progress, often_brief=True) as bar:
            found = self._prepare(states, bar)
            if len(states.k) > _CHUNK:
                found = self._sample(states, _PATHS[0], bar)
            missed = np.flatnonzero(~self._is_reliable(found.values, found.errors))
            if len(missed):
                again = self._sample(states.select(missed), int(_PATHS[1] * self._effort), bar)
                found.values[missed], found.errors[missed], _ = again
        return found.values, found.errors

    @one_blas_thread()
    def _running_actions(self, states: States) -> np.ndarray:
        with Progress("the oracle", self._progress, often_brief=True) as bar:
            self._prepare(states, bar)
        model, network = self._model, on_device(self._networks[self._better])
        chunks = np.resize(np.arange(len(states.k)), (-(-len(states.k) // _CHUNK), _CHUNK))
        controls = [
            _controls_at(model.device_task, network, k.astype(np.int32), model.batch(x))
            for k, x in map(states.select, chunks)
        ]
        return self._actions_for(states, np.concatenate(controls, -1)[..., : len(states.k)])

    def _prepare(self, states: States, bar: Progress) -> _Estimates:
        """Train the networks until they serve these states, and return estimates for some of them.

        The estimates are those of all the states if there are at most `_CHUNK`.
        """
        count = len(states.k)
        judged = (
            states if count <= _CHUNK else states.select(self._rng.choice(count, _CHUNK, False))
        )
        periods = list(_TRAINING_SECONDS)
        if not self._networks:
            self._train(self._first_runs(states, bar), periods.pop(0), bar)
        while True:
            found = self._sample(judged, _PATHS[0], bar)
            share = self._is_reliable(found.values, found.errors).mean()
            if share >= self._reliable_share or not periods:
                break
            runs = [
                TrainingRun(network, rng, is_new=False, origins=states)
                for network, rng in zip(self._networks, self._rng.spawn(2), strict=True)
            ]
            self._train(runs, periods.pop(0), bar)
        if share < self._reliable_share:  # Later questions must not repeat a training in vain.
            self._reliable_share = 0.8 * share
        self._better = int(np.bincount(found.network_costs.argmin(1)).argmax())
        return found

    def _first_runs(self, states: States, bar: Progress) -> list[TrainingRun]:
        """Return two independent trainings of new networks, whose scales suit the states."""
        bar.note("searching for routes")
        choices = states.x[self._rng.permutation(len(states.x))[:_CHUNK]]
        choices = choices.reshape(-1, *self.task.shape)
        spread = Model(self.task.replace(start=_AmongStates(choices.mean(0), choices)))
        jobs = [*zip(self._rng.spawn(2), _SETTINGS.recipes, strict=True)]
        attempts = parallel_map(lambda job: Attempt(spread, *job, _SETTINGS), jobs)
        self._speed = min(steps_per_second(self._model, each.structure) for each in attempts)
        return [each.next_training(is_new=True)._replace(origins=states) for each in attempts]

    def _train(self, runs: list[TrainingRun], seconds: float, bar: Progress) -> None:
        per_second = self._speed / round_size(self.task, _SETTINGS.training)
        rounds = int(self._effort * seconds * min(per_second, _MOST_ROUNDS_PER_SECOND))
        rounds = max(rounds, _SETTINGS.fewest_rounds)
        self._networks = train_guides(self._model, runs, rounds, _SETTINGS.training, bar.note)

    @np.errstate(all="ignore")
    def _sample(self, states: States, paths: int, bar: Progress) -> _Estimates:
        """Estimate F at each state from so many paths, which the networks share equally."""
        bar.note(f"sampling from {len(states.k)} states")
        proposals = [on_device(Proposal(each)) for each in self._networks]
        order = np.argsort(states.k)  # Paths that begin at similar steps share a batch.
        k, x = states.select(order)
        draws = Mixture(self._model, proposals, [1.0, 1.0]).sample(x, paths, self._rng, k)
        return _Estimates(*(each[order.argsort()] for each in _summarised(draws, self.task.beta)))


def _summarised(draws: Draws, beta: float) -> _Estimates:
    """Return F at each start. Its error adds the noise, the unseen tail, and the disagreement."""
    mixed = estimate(draws.path_costs, beta)
    own = np.array([each[:, draws.sources == j] for j, each in enumerate(draws.alone)])
    alone = -logsumexp(-beta * own, 2, 1 / own.shape[2]) / beta
    errors = 3 * mixed.stderrs + mixed.tail_biases + np.abs(alone - mixed.values).max(0)
    return _Estimates(mixed.values, np.nan_to_num(errors, nan=np.inf, posinf=np.inf), own.mean(2).T)


_controls_at = kernel()(controls_at)
