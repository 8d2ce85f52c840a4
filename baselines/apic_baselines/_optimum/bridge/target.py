"""The distribution in which a bridge ends, from any of the forms in which a user may give it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from apic_baselines._optimum.model import Model
from apic_gym import EquilibriumStart, GaussianStart, Part, Task
from apic_gym._interface import Start, TaskInfo, as_start, densities, fields, periodic

_SAMPLES = 2**17  # They find the target's extent, and stand for it if it has no known density.


class Target(NamedTuple):
    """A distribution over flat positions.

    Attributes:
        samples: positions drawn from it, (P, N·d).
        log_density: maps positions (P, N·d) to the logarithm of its density plus a constant. It is
            None if the density is unknown, or has sharp edges that a grid's points would misplace.
    """

    samples: np.ndarray
    log_density: Callable[[np.ndarray], np.ndarray] | None


class _MinusLog(Part):
    """Minus the logarithm of a user's density."""

    density: Part

    def __call__(self, x: Any) -> Any:
        return -jnp.log(self.density(x))


def read_target(task: Task, final: Any) -> Target:
    """Return the distribution that a start, or a function that gives a density, describes."""
    info = TaskInfo(task)
    if not callable(final):
        raise ValueError(
            "final cannot be reached, since noise keeps the paths from ending at exact positions: "
            "give a distribution such as GaussianStart, or a density"
        )
    if isinstance(final, EquilibriumStart):
        _check_shape(task, final)
        density = densities.boltzmann_density(task, final.centre, at_end=True)
        return _from_density(task, density, densities.equilibrium_of(density))
    if not isinstance(final, Start) and _is_density(task, final):
        density = densities.Density(_MinusLog(fields.as_part(final)), info.start.centre, info.space)
        try:
            return _from_density(task, density, densities.fit_mixture(density))
        except densities.Unconfined:
            raise ValueError(
                "final cannot be normalised: let it fall off in every direction"
            ) from None
        except ValueError as error:
            raise ValueError(f"final: {error}") from None
    try:
        start = as_start(final)
    except Exception as error:  # A user's function can raise anything.
        raise ValueError(
            "final must be a start distribution, or a JAX function from positions to a density"
        ) from error
    _check_shape(task, start)
    if not isinstance(start, GaussianStart) or not start.std:
        return Target(_draw(task, start), None)

    def log_density(x: np.ndarray) -> np.ndarray:
        offsets = periodic.minimum_image(x - start.centre.ravel(), Model(task).periods)
        return -np.sum(offsets**2, 1) / (2 * start.std**2)

    return Target(_draw(task, start), log_density)


def _is_density(task: Task, function: Any) -> bool:
    try:
        return jax.eval_shape(function, jnp.zeros(task.shape)).shape == ()
    except Exception:  # A function that draws positions fails on anything but a key.
        return False


def _from_density(task: Task, density: densities.Density, mixture: Start) -> Target:
    return Target(_draw(task, mixture), lambda x: -density.energies(x))


def _check_shape(task: Task, start: Start) -> None:
    if start.shape != task.shape:
        raise ValueError(
            f"final has positions of shape {start.shape}, but the task has {task.shape}"
        )


def _draw(task: Task, start: Start) -> np.ndarray:
    """Draw flat positions, from a Sobol sequence if the distribution allows it."""
    from scipy.stats import qmc  # It takes half a second to import.

    fractions = qmc.Sobol(start.centre.size, seed=0).random(_SAMPLES).clip(1e-12)
    x = start._quantiles(fractions.reshape(-1, *task.shape))
    if x is None:
        x = np.asarray(jax.vmap(start)(jax.random.split(jax.random.key(0), _SAMPLES)), float)
    return x.reshape(_SAMPLES, -1)
