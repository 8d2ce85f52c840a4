"""The backward recursion of dynamic programming on one grid, and the episodes of its policy."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.ndimage import correlate1d

from apic_baselines._optimum.cores import parallel_map
from apic_baselines._optimum.exact.bellman import Discretisation, Lookahead
from apic_baselines._optimum.exact.cells import CellCosts
from apic_baselines._optimum.exact.grid import GHOSTS, Grid
from apic_baselines._optimum.model import Model, States
from apic_gym import Task
from apic_gym._interface import Batch, TaskInfo, Values, dynamics, flatten, kernel

# The most entries in one step's table, for each number of axes.
CAPACITY = {1: 2**15, 2: 2**20, 3: 2**21}
_CHUNK = 4096  # The states in one compiled call. Their arrays then stay in the processor's cache.
# The ratio between the sizes of successive candidate actions, for each length of an action. There
# are 3ᵐ − 1 directions, so longer actions can afford fewer sizes.
_CANDIDATE_RATIOS = {1: 1.2, 2: 1.7}
# For each number of an energy's parameters, the values of each that are tried.
_LATTICE_POINTS = {1: 33, 2: 7, 3: 5}
_MOST_CANDIDATES = 256
_MOST_MIXED_ENTRIES = 3  # For a longer action, each candidate has only one entry that is not zero.
_COARSEST_ACTION = 0.25  # The effect of an action that is not a force may be far from linear.
_NOISE_REACH = 6  # In standard deviations. One step in 10⁹ goes farther.
# The passes of coordinate descent from a poor guess. They suffice unless the terminal cost is stiff
# along a diagonal.
THOROUGH_PASSES = 4
# A guess was poor if the actions of its chunk then changed by more than this share of their size.
_POOR_GUESS = 0.15


class Episodes(NamedTuple):
    """Episodes under the policy of a set of tables.

    Attributes:
        predicted: the tables' cost-to-go where each episode began, (P,).
        costs: each episode's cost, less a term of mean zero that cancels most of its noise, (P,).
        box: the lowest and the highest coordinates that any episode reached, (2, d).
        roughness: the mean fourth difference of the tables along each axis, on the paths, (d,).
    """

    predicted: np.ndarray
    costs: np.ndarray
    box: np.ndarray
    roughness: np.ndarray


class Sweep:
    """The tables of the cost-to-go on one grid, for every step. Creating it computes them.

    Attributes:
        tables: all tables in one flat array, `stride` entries apart.
        offsets: the constant that was subtracted from each table, to keep its digits, (n,).
    """

    def __init__(self, model: Model, grid: Grid, ceiling: float, report: Callable[[str], None]):
        """Step back from the horizon. No cost counts as more than `ceiling` above the lowest."""
        self._model, self._points, n = model, grid.points(), model.task.n_steps
        self.scheme = _discretise(model, grid, self._points)
        self._device_scheme = flatten(self.scheme)
        self._shape = grid.counts + 2 * GHOSTS
        self.stride = -(-math.prod(self._shape) // 16) * 16
        self._memory = _aligned_zeros(n * self.stride + CAPACITY[model.size])
        self.tables, self.offsets = self._memory[: n * self.stride], np.zeros(n)

        costs, chunks = CellCosts(model, grid), self._chunks(self._points)
        actions = [np.zeros((model.task.action_size, _CHUNK), np.float32)] * len(chunks)
        cost_to_go = costs.terminal
        for k in reversed(range(n)):
            report(f"dynamic programming on {'×'.join(map(str, grid.counts))} points")
            cost_to_go = np.nan_to_num(cost_to_go, nan=np.inf, posinf=np.inf)
            self.offsets[k] = cost_to_go.min()
            self._store(k, np.minimum(cost_to_go - self.offsets[k], ceiling).astype(np.float32))
            actions, values = self._best(k, chunks, actions)
            continuing = values[: len(self._points)].reshape(grid.counts) + costs.running(k)
            cost_to_go = costs.with_stop(continuing)

    def start_values(self, x: np.ndarray) -> np.ndarray:
        """Return the optimal cost from each of the flat start positions x, (P, N·d)."""
        chunks, task = self._chunks(x), self._model.task
        guesses = [np.zeros((task.action_size, _CHUNK), np.float32)] * len(chunks)
        running = task.dt * self._model.fields(x).running
        return self._best(0, chunks, guesses)[1][: len(x)] + running

    def play(self, origins: States, rng: np.random.Generator) -> Episodes:
        """Play an episode from each of the `origins`, in the env's dynamics."""
        model, task, count = self._model, self._model.task, len(origins.x)
        chunks = self._chunks(origins.x)
        first = np.resize(origins.k, (len(chunks), _CHUNK))
        actions = [np.zeros((task.action_size, _CHUNK), np.float32)] * len(chunks)
        predicted, costs = np.zeros((2, *first.shape))
        box, roughness = np.stack([origins.x.min(0), origins.x.max(0)]), np.zeros(model.size)
        for k in range(first.min(), task.n_steps):
            actions, values = self._best(k, chunks, actions)
            constants = model.device_task, self._device_scheme, self._table(k), np.int32(k)
            for i, x in enumerate(chunks):
                noise = rng.standard_normal(x.shape, np.float32)
                after, cost, running, is_moving = jax.device_get(
                    _advance(*constants, x, actions[i], noise, np.int32(first[i]))
                )
                begins = first[i] == k
                predicted[i, begins] = (values.reshape(first.shape)[i] + running)[begins]
                costs[i] += cost
                chunks[i], moved = after, after.reshape(model.size, -1)[:, is_moving].T
                moved = moved[np.isfinite(moved).all(1)]
                box = np.stack([f(np.concatenate([box, moved]), 0) for f in (np.min, np.max)])
                roughness += self._roughness(k, moved[:64])
        ends = np.concatenate(chunks, -1).reshape(model.size, -1).T[:count]
        costs = costs.ravel()[:count] + model.fields(ends).terminal
        return Episodes(predicted.ravel()[:count], costs, box, roughness)

    def _best(
        self, k: int, chunks: list[Batch], guesses: list[Any]
    ) -> tuple[list[Any], np.ndarray]:
        """Return the best actions of each chunk at step k, and their costs without q·dt."""
        constants = self._model.device_task, self._device_scheme, self._table(k), np.int32(k)

        def search(job: tuple[Batch, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            x, guess = job
            actions, values = jax.device_get(_search(*constants, x, guess, np.int32(1)))
            if np.abs(actions - guess).sum() > _POOR_GUESS * np.abs(actions).sum():
                passes = np.int32(THOROUGH_PASSES - 1)
                return jax.device_get(_search(*constants, x, actions, passes))
            return actions, values

        actions, values = zip(
            *parallel_map(search, [*zip(chunks, guesses, strict=True)]), strict=True
        )
        return list(actions), np.concatenate(values, dtype=float) + self.offsets[k]

    def _chunks(self, x: np.ndarray) -> list[Batch]:
        filled = np.resize(x, (-(-len(x) // _CHUNK), _CHUNK, self._model.size))
        return [self._model.batch(each) for each in filled]

    def _table(self, k: int) -> Array:
        """Return step k's table, followed by whatever makes its length the same on every grid."""
        return jax.device_put(self._memory[k * self.stride :][: CAPACITY[self._model.size]])

    def _store(self, k: int, values: np.ndarray) -> None:
        """Blur the cost-to-go after step k with the noise, and store it as that step's table."""
        grid = self.scheme.grid
        for axis, width in enumerate(self.scheme.blur / grid.spacing):
            weights = gaussian_weights(width)
            reach = len(weights) // 2
            blurred = correlate1d(grid.extended(values, axis, reach), weights, axis)
            inner = blurred.take(reach + np.arange(grid.counts[axis]), axis)
            values = grid.extended(inner, axis, GHOSTS)
        self._memory[k * self.stride :][: values.size] = values.ravel()

    def _roughness(self, k: int, x: np.ndarray) -> np.ndarray:
        """Return the sum of the absolute fourth differences along each axis, near the points x."""
        grid, table = self.scheme.grid, self._memory[k * self.stride :]
        cells = np.clip(np.rint((x - grid.corner) / grid.spacing), 0, grid.counts - 1).astype(int)
        shifts = (
            np.arange(-2, 3)[:, None, None, None] * np.eye(len(self._shape), dtype=int)[:, None]
        )
        indices = np.ravel_multi_index(np.moveaxis(cells + GHOSTS + shifts, -1, 0), self._shape)
        return np.abs(np.diff(table[indices].astype(float), 4, 0)[0]).sum(1)


def gaussian_weights(width: float, deviations: float = _NOISE_REACH) -> np.ndarray:
    """Return positive weights on a grid's points that stand for a Gaussian `width` cells wide.

    They reach so many standard `deviations` to each side. A narrow Gaussian cannot be sampled at
    the points. The weights then match its variance, and its fourth moment as far as positive
    weights can.
    """
    if width >= 1:
        reach = math.ceil(deviations * width)
        weights = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
        return weights / weights.sum()
    variance = width**2
    far = max(variance * (3 * variance - 1) / 24, 0)
    near = variance / 2 - 4 * far
    return np.array([far, near, 1 - 2 * (near + far), near, far])


def _discretise(model: Model, grid: Grid, points: np.ndarray) -> Discretisation:
    """Choose the noise that the tables include, and the actions to try, by probing the step."""
    m, sizes = model.task.action_size, 0.5 ** np.arange(100, dtype=np.float32)
    probes = model.batch(np.random.default_rng(0).choice(points, _CHUNK))
    widths, moves = jax.device_get(_probe(model.device_task, probes, sizes))
    least, most = np.nanmin(widths, 1), np.nanmax(widths, 1)
    has_further_noise = bool(TaskInfo(model.task).has_noise and not model.has_constant_mobility)
    blur = least * (not model.is_curved)

    def largest_action_within(lengths: np.ndarray) -> np.ndarray:
        """Return, for each entry, the largest size that moves no coordinate beyond `lengths`."""
        return sizes[np.minimum((moves > lengths).any(2).sum(0), len(sizes) - 1)]

    if TaskInfo(model.task).potential_control and m in _LATTICE_POINTS:
        # No value of λ is special, and a trap acts only near the particle, so try them evenly.
        line = np.linspace(-1, 1, _LATTICE_POINTS[m])
        lattice = np.array([*itertools.product(line, repeat=m)])
        candidates = np.pad(lattice, [(0, _MOST_CANDIDATES - len(lattice)), (0, 0)])
        steps = np.full(m, min(line[1] - line[0], _COARSEST_ACTION) / 4)
        return Discretisation(grid, blur, candidates, len(lattice), steps, has_further_noise)
    finest = largest_action_within(np.maximum(grid.spacing, least if has_further_noise else most))
    largest = largest_action_within(np.ptp(grid.box, axis=0))
    if not TaskInfo(model.task).is_scaled_force:
        finest = np.minimum(finest, _COARSEST_ACTION)
    directions = np.concatenate([-np.eye(m), np.eye(m)])[: _MOST_CANDIDATES - 1]
    if m <= _MOST_MIXED_ENTRIES:
        directions = np.array([row for row in itertools.product((0, -1, 1), repeat=m) if any(row)])
    count = 1 + np.log((largest / finest).max()) / np.log(_CANDIDATE_RATIOS.get(m, 2.5))
    count = min(math.ceil(count), (_MOST_CANDIDATES - 1) // len(directions))
    rays = (np.geomspace(largest, finest, count)[:, None] * directions).reshape(-1, m)
    candidates = np.pad(rays, [(1, _MOST_CANDIDATES - 1 - len(rays)), (0, 0)])
    return Discretisation(grid, blur, candidates, 1 + len(rays), finest / 2, has_further_noise)


@kernel(style="tight")
def _probe(task: Task, x: Batch, sizes: Array) -> tuple[Array, Array]:
    """Return the noise's widths at x, (N·d, B), and how far actions move each coordinate.

    The moves, (sizes, m, N·d), are for actions with one entry of each size, and are the medians
    over the positions x.
    """
    x = TaskInfo(task).space.placed(x)
    few = x[..., :16]

    def move(action: Array) -> Array:
        actions = jnp.broadcast_to(action[:, None], (len(action), few.shape[-1]))
        control = TaskInfo(task).control_for(actions)
        return jnp.abs(dynamics.control_move(task, 0.0, few, control)).reshape(-1, few.shape[-1])

    moves = jax.vmap(jax.vmap(move))(
        sizes[:, None, None] * jnp.eye(task.action_size, dtype=x.dtype)
    )
    return dynamics.noise_widths(task, x).reshape(-1, x.shape[-1]), jnp.nanmean(moves, -1)


@kernel(style="tight")
def _search(
    task: Task,
    scheme: Discretisation,
    table: Array,
    k: Array,
    x: Batch,
    guess: Array,
    passes: Array,
) -> tuple[Array, Values]:
    x = TaskInfo(task).space.placed(x)  # A point beside a curved surface stands for its foot on it.
    return Lookahead(task, scheme, table, 0, k, x).best(guess, passes)


@kernel(style="tight")
def _advance(
    task: Task,
    scheme: Discretisation,
    table: Array,
    k: Array,
    x: Batch,
    actions: Array,
    noise: Batch,
    first: Array,
) -> tuple[Batch, Values, Values, Array]:
    """Take step k of the episodes that have begun by their `first` step, and have not stopped.

    Returns the new positions, the step's cost less its noise, its running cost, and whether each
    episode moved. The noise of the cost is what the table expects from this step's own noise. It
    has an odd part and a quadratic part, which both have a mean of exactly zero.
    """
    lookahead, size = Lookahead(task, scheme, table, 0, k, x), x.shape[0] * x.shape[1]
    axes = jnp.broadcast_to(
        jnp.eye(size, dtype=x.dtype).reshape(size, *x.shape[:2], 1), (size, *x.shape)
    )
    kicks = dynamics.kick_widths(task) * jnp.concatenate([noise[None], axes])
    later = jax.lax.map(
        functools.partial(lookahead.later_cost, actions),
        jnp.concatenate([kicks, -kicks, 0 * axes[:1]]),
    )
    ahead, behind = later[: size + 1], later[size + 1 : -1]
    curvatures = ahead[1:] + behind[1:] - 2 * later[-1]
    luck = (ahead[0] - behind[0]) / 2 + jnp.sum(
        curvatures * (noise.reshape(size, -1) ** 2 - 1), 0
    ) / 2
    is_moving = (k == first) | ((k > first) & dynamics.is_running(task, k, x))
    costs = lookahead.step_costs(actions)
    after = jnp.where(is_moving, lookahead.landing(actions, kicks[0]).reshape(x.shape), x)
    return after, jnp.where(is_moving, costs.cost - luck, 0), costs.running_cost, is_moving


def _aligned_zeros(count: int) -> np.ndarray:
    """Return float32 zeros that begin on a 64-byte boundary, so that JAX need not copy them."""
    spare = np.zeros(count + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:count]
