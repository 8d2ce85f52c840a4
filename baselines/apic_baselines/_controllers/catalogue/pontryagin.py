"""`pontryagin`: linear feedback around the best route, a noise-free optimal trajectory."""

import dataclasses
import warnings
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._controllers.base import Controller
from apic_baselines._optimum.guides.base import Guide, GuideInputs, Uncontrolled, best_guide
from apic_baselines._optimum.guides.tracking import Tracking, best_tracking
from apic_baselines._optimum.policies import matched_counterpart
from apic_baselines._optimum.routes.route import Route
from apic_baselines._optimum.routes.search import find_routes
from apic_baselines._optimum.routes.shooting import shoot
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Force, Task
from apic_gym._interface import Batch, periodic

_RESIDUAL_LIMIT = 1e-4  # The fraction of a route's cost that further descent may still save.
# The next two are distances from a route, as fractions of the route's extent.
_FEEDBACK_RANGE = 0.2  # Linear feedback still works for a start that is this far away.
_ON_ROUTE_TOLERANCE = 1e-3  # Without noise, a deviation below this is only rounding error.
_LIBRARY_BYTES = 2**29  # The memory allowed for the feedback gains of stored routes.
_STARTS = 16  # The number of routes that cover a random start, when there is noise.
_TRIAL_BATCHES = 16  # Enough batches of paths to detect an improvement of about 1% over no control.


class Pontryagin(Controller):
    """A controller that tracks the nearest of its routes (locally optimal noise-free trajectories).

    Without noise, a position that is on no stored route must be a new start, so a route is solved
    from there. With noise, linear feedback may be unable to keep the particles on the cheapest
    route. The controller therefore simulates its candidates and takes the best, or applies no
    control at all if that costs less.

    Attributes:
        residual: how far the optimisation of a route is from convergence, for the worst route so
            far. It is 0 at convergence.
        converged: whether `residual` is below 10⁻⁴. If not, the controller has issued a warning.
    """

    _is_expert = True

    def __init__(self, task: Task, seed: int = 0, hard_target: bool = False) -> None:
        """Solve the first routes, which are optimal noise-free trajectories from sampled starts.

        With `hard_target`, a route must end exactly at a minimum of the terminal cost, however much
        control that takes. Otherwise, on a task with noise, the controller applies no control
        at all if following its routes would cost more than that.
        """
        super().__init__(task, seed)
        self._hard_target = hard_target
        self._rng = np.random.default_rng(seed)
        self.residual = 0.0
        self.converged = True
        self._route_guides: list[Tracking] = []
        self._initial_guesses: list[
            np.ndarray
        ] = []  # The first routes' paths, as guesses for later ones.
        starts = self._model.starts(self._rng, _STARTS)
        self._add_routes(starts[:1], task.n_steps)
        # Feedback corrects small offsets, so one route is enough if all starts lie close to it.
        _, distances = self._nearest_routes(starts, task.n_steps)
        # Without noise, `controls` adds routes as it needs them. A hard target must be reached
        # whatever that costs, so it keeps its one route.
        minimises_mean_cost = task.diffusion > 0 and not hard_target
        if minimises_mean_cost and distances.max() > _FEEDBACK_RANGE:
            self._add_routes(starts[1:], task.n_steps)
        if minimises_mean_cost and not self._beats_no_control():
            # Apply no control, by keeping a single route whose controls and gains are all zero.
            first = self._route_guides[0]
            self._route_guides = [
                dataclasses.replace(first, controls=0 * first.controls, gains=0 * first.gains)
            ]

    def controls(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return the controls for E episodes, at positions x (E, N, d) and steps k (E,).

        Each episode follows the nearest stored route (a noise-free optimal trajectory) with linear
        feedback: u = ū − K·(x − x̄), for the route's control ū, gain K and position x̄. Without
        noise, a position that is on no route gets a new one. Routes may begin in mid-episode but
        all end at the horizon, so they are indexed from the end.
        """
        x = x.reshape(len(x), -1)
        u = np.empty_like(x)
        for step in np.unique(k).tolist():
            steps_left = self.task.n_steps - step
            positions = x[k == step]
            guides, distances = self._nearest_routes(positions, steps_left)
            if self.task.diffusion == 0 and (distances > _ON_ROUTE_TOLERANCE).any():
                new_starts = np.unique(positions[distances > _ON_ROUTE_TOLERANCE], axis=0)
                self._add_routes(new_starts.astype(float), steps_left)
                guides, _ = self._nearest_routes(positions, steps_left)
            u[k == step] = [
                guide.controls[-steps_left]
                - np.dot(
                    guide.gains[-steps_left],
                    periodic.minimum_image(row - guide.path[-steps_left], guide.periods),
                )
                for guide, row in zip(guides, positions, strict=True)
            ]
        return u.reshape(-1, *self.task.shape)

    def _nearest_routes(self, x: np.ndarray, steps_left: int) -> tuple[list[Tracking], np.ndarray]:
        """Return the feedback law of the route nearest to each row of x, and the distance to it.

        A route is a stored noise-free optimal trajectory, and each row of x holds one episode's
        flattened positions. Routes are compared at the point where they have `steps_left` steps to
        go. Distances are fractions of the first route's extent, the diagonal of its bounding box.
        """
        guides = [guide for guide in self._route_guides if len(guide.path) >= steps_left]
        offsets = (
            periodic.minimum_image(x - guide.path[-steps_left], guide.periods) for guide in guides
        )
        distances = np.stack([np.linalg.norm(each, axis=1) for each in offsets], 1)
        path = self._initial_guesses[0]
        # A route that barely moves has no useful extent, so fall back on other length scales.
        extent = max(np.linalg.norm(np.ptp(path, axis=0)), 1e-2 * np.abs(path).max())
        extent = extent or self._model.length
        return [guides[i] for i in distances.argmin(1)], distances.min(1) / extent

    def _beats_no_control(self) -> bool:
        """Simulate the stored routes, and return whether they cost no more than zero control."""
        law = _NearestRouteGuide(jax.tree.map(lambda *each: np.stack(each), *self._route_guides))
        guides = law, Uncontrolled()
        return best_guide(self._model, guides, self._rng, batches=_TRIAL_BATCHES) is law

    def _choose_tracking(self, routes: list[Route]) -> Tracking:
        """Return the linear feedback law that tracks the best of one start's `routes`.

        The routes are locally optimal noise-free trajectories, cheapest first. Without noise, the
        first is the best. With noise, a costlier one may be easier to follow, so their feedback
        laws are compared in simulation.
        """
        if not self.task.diffusion or len(routes) == 1:
            return best_tracking(self._model, routes[0], self._rng)
        guides = [best_tracking(self._model, route, self._rng) for route in routes]
        return cast(Tracking, best_guide(self._model, guides, self._rng, routes[0].path[:1]))

    def _add_routes(self, starts: np.ndarray, steps: int) -> None:
        """Solve a route from each of `starts`, and store the linear feedback law that tracks it.

        A route is a locally optimal noise-free trajectory, here over the task's last `steps` steps.
        Old routes are dropped to bound the memory. A route that fails to converge is stored all the
        same, with a warning the first time.
        """
        if self._hard_target:
            found = [[self._shoot(start, steps)] for start in starts]
        else:
            hints = [path[-steps - 1 :] for path in self._initial_guesses]
            # In mid-episode, the earlier routes are good initial guesses, so less search is needed.
            effort = 1.0 if steps == self.task.n_steps else 0.1
            found = find_routes(self._model, starts, self._rng, steps, 3, hints, effort)
        if not self._initial_guesses:
            self._initial_guesses = [route.path for route in found[0]]
        # The first route is never dropped, because it spans the whole horizon.
        known = self._route_guides
        capacity = _LIBRARY_BYTES // known[0].gains.nbytes if known else 1
        self._route_guides = known[:1] + known[1:][-min(capacity, 2000) :]
        self._route_guides += [self._choose_tracking(routes) for routes in found]

        self.residual = max(self.residual, *(best.residual for best, *_ in found))
        if self.converged and not self.residual < _RESIDUAL_LIMIT:
            self.converged = False
            warnings.warn(
                f"pontryagin has not converged (residual {self.residual:.1e}), so a cheaper route "
                "may exist: check that V, q and Ψ are smooth and that the cost is bounded below",
                RuntimeWarning,
                stacklevel=2,
            )

    def _shoot(self, start: np.ndarray, steps: int) -> Route:
        """Find the optimal noise-free trajectory to a minimum of the terminal cost, by shooting.

        The trajectory takes `steps` steps from `start`, and ends exactly at that minimum. Shooting
        begins at t = 0, so a start in mid-episode raises Unsuited if the task depends on time.
        """
        if steps < self.task.n_steps and not self._model.is_steady:
            raise Unsuited("hard_target plans only from the start of a task that depends on time")
        task = self.task.replace(horizon=steps * self.task.dt)
        extremal = shoot(task, hard_target=True, start=start.reshape(task.shape))
        path = extremal.positions.reshape(steps + 1, -1)
        # Find the controls that make the discrete-time dynamics follow the continuous-time path.
        t = self._model.times(steps)
        controls = self._model.inverse_step(path[:-1], np.diff(path, axis=0) / task.dt, t).control
        costates = extremal.costates.reshape(path.shape)[1:]
        return Route(path, controls, costates, extremal.cost, extremal.residual, steps)


class _NearestRouteGuide(Guide):
    """The control law of `Pontryagin`, written in JAX so that it can be simulated in batches.

    `stack` holds one linear feedback law for each route (a noise-free optimal trajectory), stacked
    on a leading axis. At each step, a simulated path follows the law of the route nearest to it.
    """

    stack: Tracking

    def __call__(self, k: Array, inputs: GuideInputs) -> Batch:
        x = inputs.x.reshape(-1, inputs.x.shape[-1]).T

        def distance_and_control(guide: Tracking) -> tuple[Array, Batch]:
            offsets = periodic.minimum_image(x - guide.path[k], guide.periods)
            return jnp.sum(offsets**2, 1), guide(k, inputs)

        distances, controls = jax.vmap(distance_and_control)(self.stack)
        return jnp.choose(distances.argmin(0), controls, mode="clip")


def build(task: Task, seed: int, hard_target: bool = False) -> Controller:
    """Build the controller. Its routes ignore all noise, so it serves ambient noise too."""
    if not isinstance(task.actuator, Force):
        raise Unsuited("its routes are planned for the actuator Force: use optimal")
    return Pontryagin(matched_counterpart(task), seed, hard_target)
