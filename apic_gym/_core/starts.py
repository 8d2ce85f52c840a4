"""Distributions of the particles' start positions."""

import abc
import os
from collections.abc import Callable
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.types import Positions
from apic_gym._io.messages import short_repr
from apic_gym._io.xyz import read_positions
from apic_gym._xla.kernels import ByIdentity
from apic_gym._xla.precision import call_on_copies, fresh_copy

if TYPE_CHECKING:
    from apic_gym._core.task import Task

Centre: TypeAlias = ArrayLike | str | os.PathLike[str]

# A lower bound on the memory for one coordinate. An env stores at least eight float32 numbers for
# it, in its state, its noise and its bounds.
_COORDINATE_BYTES = 32


class Start(eqx.Module):
    """A distribution of start positions. Calling it with a JAX key draws positions (N, d)."""

    name: ClassVar[str] = ""  # Its `type` in a task file.

    centre: np.ndarray

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray) -> Positions: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape (N, d) of the positions."""
        return self.centre.shape

    @property
    @abc.abstractmethod
    def reach(self) -> float:
        """How far from its centre a particle may start, rare outliers aside."""

    def _for_first_particles(self, count: int) -> Any:
        """Return the start of only the first `count` particles, in a form that `Task` accepts."""
        return lambda key: self(key)[:count]

    def _quantiles(self, fractions: np.ndarray) -> np.ndarray | None:
        """Map uniform numbers (P, N, d) to starts, or return None if no such map is known."""
        return None

    # A start may depend on the rest of its task, as an equilibrium does.

    def _for_task(self, task: "Task") -> "Start | None":
        """Return a copy that belongs to `task`, or None if the start is the same in any task."""
        return None

    def _computed(self) -> "Start":
        """Return the start with all its arrays. Computing them may have waited for JAX to start."""
        return self

    def _detached(self) -> "Start":
        """Return the same distribution, as a start that is the same in any task."""
        return self


class FixedStart(Start):
    """A start that is always at the same positions."""

    def __call__(self, key: PRNGKeyArray) -> Positions:
        return jnp.asarray(fresh_copy(self.centre))

    def _for_first_particles(self, count: int) -> Any:
        return self.centre[:count]

    @property
    def reach(self) -> float:
        return 0.0


class UniformStart(Start):
    """Each particle starts uniformly in a box around its centre.

    Args:
        centre: of shape (N, d), or (d,) together with `n_particles`, or the path of an XYZ file.
        side: the length of the box's sides: one number, or one for each particle.
        n_particles: N, when all particles share one centre.
    """

    name = "uniform"

    side: Any

    def __init__(self, centre: Centre, side: ArrayLike, n_particles: int | None = None) -> None:
        self.centre = _centres(centre, n_particles)
        if not isinstance(side, list | tuple) and not np.ndim(side):
            self.side = checks.number("side", side, "non-negative")
            return
        self.side = checks.array("side", side, (1,), "non-negative")
        if len(self.side) != len(self.centre):
            raise ValueError(
                f"side has {len(self.side)} entries for {len(self.centre)} particles: "
                "give one number, or one for each"
            )

    def __call__(self, key: PRNGKeyArray) -> Positions:
        offset = jax.random.uniform(key, self.shape, jnp.float32) - 0.5
        side = fresh_copy(self.side)[:, None] if np.ndim(self.side) else self.side
        return fresh_copy(self.centre) + side * offset

    def _quantiles(self, fractions: np.ndarray) -> np.ndarray:
        return self.centre + np.reshape(self.side, (-1, 1)) * (fractions - 0.5)

    def _for_first_particles(self, count: int) -> Any:
        side = self.side[:count] if np.ndim(self.side) else self.side
        return UniformStart(self.centre[:count], side) if np.any(side) else self.centre[:count]

    @property
    def reach(self) -> float:
        return float(np.max(self.side) / 2 * self.shape[1] ** 0.5)


class GaussianStart(Start):
    """Each particle starts normally distributed around its centre.

    Args:
        centre: of shape (N, d), or (d,) together with `n_particles`, or the path of an XYZ file.
        std: the standard deviation of each coordinate.
        n_particles: N, when all particles share one centre.
    """

    name = "gaussian"

    std: float

    def __init__(self, centre: Centre, std: float, n_particles: int | None = None) -> None:
        self.centre = _centres(centre, n_particles)
        self.std = checks.number("std", std, "non-negative")

    def __call__(self, key: PRNGKeyArray) -> Positions:
        return fresh_copy(self.centre) + self.std * jax.random.normal(key, self.shape, jnp.float32)

    def _quantiles(self, fractions: np.ndarray) -> np.ndarray:
        return self.centre + self.std * np.vectorize(NormalDist().inv_cdf)(fractions)

    def _for_first_particles(self, count: int) -> Any:
        return GaussianStart(self.centre[:count], self.std)

    @property
    def reach(self) -> float:
        return float(self.std * (self.shape[1] ** 0.5 + 2))  # The typical radius, and 2σ more.


class FunctionStart(Start):
    """A start drawn by a user's function from a JAX key to positions.

    The true centre is unknown, so `centre` holds zeros and only gives the shape.
    """

    held: ByIdentity = eqx.field(static=True)

    def __init__(self, function: Callable[[PRNGKeyArray], Positions]) -> None:
        shape = getattr(jax.eval_shape(lambda: function(jax.random.key(0))), "shape", ())
        if len(shape) != 2:
            raise ValueError(f"start must return positions (N, d), but returns shape {shape}")
        self.centre = np.zeros(shape)
        self.held = ByIdentity(function)

    def __call__(self, key: PRNGKeyArray) -> Positions:
        return jnp.asarray(call_on_copies(self.held.value, key))

    @property
    def reach(self) -> float:
        return np.inf


def as_start(start: Any) -> Start:
    """Return `start` as a `Start`, wrapping it if it is fixed positions or a plain function."""
    if isinstance(start, Start):
        return start
    return FunctionStart(start) if callable(start) else FixedStart(start)


def checked_positions(name: str, value: Any, ndim: tuple[int, ...] = (2,)) -> np.ndarray:
    """Check positions and return them as an array. If `value` is a path, read that XYZ file.

    `ndim` lists the numbers of axes that are allowed, and errors call the argument `name`. Text
    that has no suffix and names no file is reported as a wrong value, not as a missing file.
    """
    if isinstance(value, str | os.PathLike):
        if not (Path(value).suffix or Path(value).is_file()):
            raise ValueError(
                f"{name} must be a list of points or the path of an XYZ file, "
                f"but is {short_repr(Path(value).name)}"
            )
        value = read_positions(Path(value))
    return checks.array(name, value, ndim)


def _centres(given: Centre, n_particles: int | None) -> np.ndarray:
    """Return a centre for each particle, (N, d), repeating a single centre `n_particles` times.

    If `n_particles` is None, there is one particle for each centre given. Raise ValueError if
    several centres disagree with `n_particles`, or if the particles cannot fit in memory.
    """
    centre = checked_positions("centre", given, (1, 2))
    rows = len(centre) if centre.ndim == 2 else 1
    n = rows if n_particles is None else checks.count("n_particles", n_particles)
    checks.memory(n, "particles (n_particles)", _COORDINATE_BYTES * centre.shape[-1], "use fewer")
    if rows not in (1, n):
        raise ValueError(f"centre has {rows} rows, but n_particles is {n}: leave n_particles out")
    return np.broadcast_to(centre, (n, centre.shape[-1]))
