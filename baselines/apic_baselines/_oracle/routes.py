"""The oracle of a large task without noise, which searches for the best trajectory from a state."""

import numpy as np

from apic_baselines._optimum.model import States
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.routes.search import find_routes
from apic_baselines._oracle.estimating import EstimatingOracle
from apic_gym._interface import Progress


class RouteOracle(EstimatingOracle):
    """An oracle that searches twice from each state, and takes the difference as its error."""

    def _estimate(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        costs = np.array([[route.cost for route in self._search(states)] for _ in range(2)])
        return costs.min(0), np.ptp(costs, axis=0)

    def _running_actions(self, states: States) -> np.ndarray:
        controls = np.array([route.controls[0] for route in self._search(states)])
        return self._actions_for(states, self._model.batch(controls))

    def _search(self, states: States) -> list[Route]:
        """Return the best trajectory that one search finds from each state."""
        with Progress("the oracle", self._progress, len(states.k), "state") as bar:
            return [
                find_routes(
                    self._model, x[None], self._rng, self.task.n_steps - int(k), 1, (), self._effort
                )[0][0]
                for k, x in bar.each([*zip(*states, strict=True)])
            ]
