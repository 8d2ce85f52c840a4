"""The value function that dynamic programming gives, with an error at each state.

It reads several grids. Each is checked against a coarser one in a wider box, so their difference
shows both where a grid is too coarse, and where the optimal paths would run off it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.exact import programme
from apic_baselines._optimum.exact.base import ExactSolution, ValueFunction
from apic_baselines._optimum.exact.bellman import Discretisation, Lookahead
from apic_baselines._optimum.exact.grid import Grid
from apic_baselines._optimum.exact.sweep import THOROUGH_PASSES, Sweep
from apic_baselines._optimum.model import States
from apic_baselines._optimum.problem import Problem
from apic_gym import Task
from apic_gym._interface import Batch, Values

# The margins of a wide grid and of its check, whose spacing is then a third larger.
_WIDE_MARGINS = 0.25, 0.5
# An error of first order in the spacing is three times the difference between those two grids.
_ERROR_FACTOR = 3.0
_WIDE_SPACING = 1.5  # A wide grid's spacing is at least this many times that of the finest grid.
_AGREEMENT = 0.01  # A state is read from the first grid whose relative error is below this.


class Tables(ValueFunction):
    """The tables of the cost-to-go on G grids, from the finest to the widest.

    Attributes:
        schemes: the grids and their searches, with a first axis of length G.
        values: the tables of all grids and steps, in one flat array.
        firsts: the index at which each table begins, (G, n).
        offsets: the constant that was subtracted from each table, (G, n).
        factors: a grid's error is its factor times its difference from the next grid, (G,).
        floors: the relative error to add, since two grids can agree at a state by chance, (G,).
    """

    schemes: Discretisation
    values: Any
    firsts: np.ndarray
    offsets: np.ndarray
    factors: np.ndarray
    floors: np.ndarray

    def actions(self, task: Task, k: Array, x: Batch) -> Array:
        zero = jnp.zeros((task.action_size, x.shape[-1]), x.dtype)
        chosen = self._chosen_grids(task, k, x)
        # Only in the last steps can a stiff terminal cost couple the entries of an action strongly.
        passes = jnp.where(k < task.n_steps - 3, 2, THOROUGH_PASSES)

        def search_grid(i: Array, actions: Array) -> Array:
            def search() -> Array:
                best, _ = self._lookahead(task, i, k, x).best(zero, passes)
                return jnp.where(chosen == i, best, actions)

            return jax.lax.cond((chosen == i).any(), search, lambda: actions)

        return jax.lax.fori_loop(0, len(self.factors), search_grid, zero)

    def cost_after(self, task: Task, k: Array, x: Batch, actions: Array) -> tuple[Values, Values]:
        costs, errors = self._on_each_grid(task, k, x, actions)
        chosen, columns = self._chosen_grids(task, k, x), jnp.arange(x.shape[-1])
        # An action may lead off the state's own grid.
        chosen = jnp.where(jnp.isinf(errors[chosen, columns]), _best_grids(costs, errors), chosen)
        return costs[chosen, columns], errors[chosen, columns]

    def covering(self, problem: Problem, states: States) -> "Tables":
        grid = self._finest_grid
        wide = covering_tables(problem, states, grid.box, _WIDE_SPACING * grid.spacing)
        return _joined([self, wide]) if len(self.factors) == 1 else wide

    def widened(self, problem: Problem, states: States) -> "Tables":
        box = programme.extended(self._finest_grid.box, states.x)
        return self.covering(problem, States(states.k, np.clip(states.x, *box)))

    @property
    def _finest_grid(self) -> Grid:
        return jax.tree.map(lambda rows: rows[0], self.schemes.grid)

    def _chosen_grids(self, task: Task, k: Array, x: Batch) -> Array:
        """Return the grid from which to read each state.

        It does not depend on the action. The costs of two actions differ by less than two grids do,
        so they must come from one grid.
        """
        if len(self.factors) <= 2:
            return jnp.zeros(x.shape[-1], jnp.int32)
        zero = jnp.zeros((task.action_size, x.shape[-1]), x.dtype)
        return _best_grids(*self._on_each_grid(task, k, x, zero))

    def _on_each_grid(self, task: Task, k: Array, x: Batch, actions: Array) -> tuple[Array, Array]:
        """Return the costs after the actions and their errors, for all grids but the last check."""

        def read(i: Array) -> tuple[Values, Array]:
            lookahead = self._lookahead(task, i, k, x)
            cost = lookahead.cost(actions) + lookahead.step_costs(actions).running_cost
            grid = jax.tree.map(lambda rows: jnp.asarray(rows)[i], self.schemes.grid)
            return cost + jnp.asarray(self.offsets)[i, k], grid.contains(lookahead.landing(actions))

        costs, is_inside = jax.lax.map(read, jnp.arange(len(self.factors)))
        gaps = jnp.abs(jnp.diff(costs, axis=0)) if len(costs) > 1 else 0 * costs
        used = slice(len(gaps))
        errors = self.factors[used, None] * gaps + self.floors[used, None] * jnp.abs(costs[used])
        return costs[used], jnp.where(is_inside[used] & jnp.isfinite(errors), errors, jnp.inf)

    def _lookahead(self, task: Task, i: Array, k: Array, x: Batch) -> Lookahead:
        scheme = jax.tree.map(lambda rows: jnp.asarray(rows)[i], self.schemes)
        return Lookahead(task, scheme, self.values, jnp.asarray(self.firsts)[i, k], k, x)


def solve(
    problem: Problem, starts: np.ndarray, paths: np.ndarray, box: np.ndarray
) -> ExactSolution:
    """Solve a task by dynamic programming. The arguments are those of `programme.refine`."""
    sweep, correction, error, excess = programme.refine(problem, starts, paths, box)
    size = np.abs(sweep.start_values(starts[: programme.EPISODES])).mean()
    floor = (error + abs(correction)) / max(size, error + abs(correction), 1e-300)
    return ExactSolution(
        function=_tables_of(sweep, 1.0, floor),
        at_starts=lambda x: sweep.start_values(x) + correction,
        error=error,
        method="dynamic programming",
        excess=excess,
    )


def covering_tables(
    problem: Problem, states: States, box: np.ndarray, spacing: np.ndarray | None = None
) -> Tables:
    """Return tables that cover `box`, the `states`, and the optimal paths from those states.

    The grid has this `spacing` if it can afford to, and is otherwise as fine as it can afford.
    """
    size, rng = problem.model.size, problem.rng
    box = programme.bounds(box, states.x)
    chosen = rng.integers(len(states.x), size=programme.EPISODES)
    trial = programme.sweep_box(problem, box, programme.first_counts(problem), _WIDE_MARGINS[0])
    box = programme.extended(box, trial.play(states.select(chosen), rng).box)
    coarse = trial.scheme.grid
    wanted = 3 * coarse.counts if spacing is None else np.ptp(coarse.box, axis=0) / spacing
    affordable = (programme.most_points(problem) / 2 / np.prod(wanted)) ** (1 / size)
    counts = np.maximum(wanted * min(affordable, 1), coarse.counts).astype(int)
    wide = programme.sweep_box(problem, box, counts, _WIDE_MARGINS[0])
    # A margin does not widen a periodic axis, so the check has fewer points there.
    fewer = np.where(wide.scheme.grid.wraps, counts * 3 // 4, counts)
    check = programme.sweep_box(problem, box, fewer, _WIDE_MARGINS[1])
    first, second = (each.start_values(states.x[chosen]) for each in (wide, check))
    floor = np.nanmedian(np.abs(first - second)) / max(np.nanmedian(np.abs(first)), 1e-300)
    return _joined(
        [_tables_of(each, _ERROR_FACTOR, _ERROR_FACTOR * floor) for each in (wide, check)]
    )


def _best_grids(costs: Array, errors: Array) -> Array:
    """Return, for each state, the first grid that is precise, or else the most precise one."""
    is_precise = errors <= _AGREEMENT * jnp.abs(costs)
    return jnp.where(is_precise.any(0), is_precise.argmax(0), errors.argmin(0)).astype(jnp.int32)


def _tables_of(sweep: Sweep, factor: float, floor: float) -> Tables:
    return Tables(
        schemes=jax.tree.map(lambda leaf: np.asarray(leaf)[None], sweep.scheme),
        values=jax.device_put(sweep.tables),
        firsts=sweep.stride * np.arange(len(sweep.offsets))[None],
        offsets=sweep.offsets[None],
        factors=np.array([factor]),
        floors=np.array([floor]),
    )


def _joined(parts: list[Tables]) -> Tables:
    shifts = np.cumsum([0] + [len(each.values) for each in parts])
    return Tables(
        schemes=jax.tree.map(lambda *rows: np.concatenate(rows), *(each.schemes for each in parts)),
        values=jnp.concatenate([each.values for each in parts]),
        firsts=np.concatenate([each.firsts + shifts[i] for i, each in enumerate(parts)]),
        offsets=np.concatenate([each.offsets for each in parts]),
        factors=np.concatenate([each.factors for each in parts]),
        floors=np.concatenate([each.floors for each in parts]),
    )
