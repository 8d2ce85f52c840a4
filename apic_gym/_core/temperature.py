"""Einstein's relation kT = η·D, by which a task may give its temperature and not its friction."""

from typing import Any

import jax
import numpy as np

from apic_gym._core import checks


class _ImpliedFriction(float):
    """A friction that the user did not give, so that it cannot contradict a temperature."""


DEFAULT_FRICTION: float = _ImpliedFriction(1.0)


def check_one_of(thermal_energy: Any, friction: Any) -> None:
    """Raise ValueError if the user gave both the thermal energy kT and the friction."""
    if thermal_energy is not None and not isinstance(friction, _ImpliedFriction):
        raise ValueError("give either kT or friction: friction is kT / diffusion")


def friction_at(thermal_energy: Any, diffusion: Any) -> Any:
    """Return the friction η = kT/D."""
    if is_zero(diffusion):
        raise ValueError(
            "without diffusion, kT does not determine the friction: give friction instead"
        )
    friction = checks.number("kT / diffusion", thermal_energy / diffusion, "positive")
    return _ImpliedFriction(friction) if isinstance(friction, float) else friction


def is_zero(value: Any) -> bool:
    """Return whether `value` is the number 0. A value that JAX is tracing is not."""
    return not isinstance(value, jax.core.Tracer) and np.array_equal(value, 0)
