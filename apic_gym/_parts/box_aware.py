"""The base class of parts that use the minimum-image convention in a periodic box."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from apic_gym._core.part import Part, PartContext
from apic_gym._core.spaces import FLAT, Periodic, Space, periods_of


class BoxAwarePart(Part):
    """A part that stores its task's periodic box, if any, in order to compute offsets in it."""

    _box: Periodic | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def _space(self) -> Space:
        """The periodic box, or unbounded flat space if the part has none."""
        return self._box or FLAT

    def _bind(self, setting: PartContext) -> Part:
        """Check the part against the task, and return a copy that holds the task's box."""
        super()._bind(setting)
        return self._with(_box=setting.space if isinstance(setting.space, Periodic) else None)


def check_cutoff(name: str, cutoff: Any, setting: PartContext) -> None:
    """Check that every period is at least twice `cutoff`, as the minimum-image convention needs.

    The periods are those of the task's space, in `setting`. `name` is what the ValueError calls the
    cutoff. Values that JAX is tracing are not checked.
    """
    periods = periods_of(setting.space, setting.shape[1])
    if isinstance(cutoff, jax.core.Tracer) or not isinstance(periods, np.ndarray):
        return
    too_short = periods[(periods > 0) & (periods < 2 * cutoff)]
    if len(too_short):
        period = too_short[0]
        raise ValueError(
            f"the period {period:g} is shorter than twice the {name}, {cutoff:g}, so a particle "
            f"would meet two images: widen the box, or shorten the {name}"
        )


def check_not_periodic(name: str, direction: Any, setting: PartContext) -> None:
    """Raise ValueError if a part, which rises along `direction`, would jump at the box's edge."""
    periods = periods_of(setting.space, setting.shape[1])
    if isinstance(direction, np.ndarray) and np.any(direction * periods):
        raise ValueError(
            f"{name} would jump at the edge of the periodic box: keep it to the other axes"
        )
