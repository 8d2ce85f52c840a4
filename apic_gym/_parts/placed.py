"""The base of the parts that measure offsets, which in a periodic box are to the nearest image."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from apic_gym._core.part import Part, Setting
from apic_gym._core.spaces import FLAT, Periodic, Space, periods_of


class Placed(Part):
    """A part that its task tells of the box."""

    _box: Periodic | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def _space(self) -> Space:
        return self._box or FLAT

    def _bind(self, setting: Setting) -> Part:
        super()._bind(setting)
        return self._with(_box=setting.space if isinstance(setting.space, Periodic) else None)


def check_range(name: str, cutoff: Any, setting: Setting) -> None:
    """Within a cutoff there must be one image only."""
    periods = periods_of(setting.space, setting.shape[1])
    if isinstance(cutoff, jax.core.Tracer) or not isinstance(periods, np.ndarray):
        return
    for period in periods[(periods > 0) & (periods < 2 * cutoff)][:1]:
        raise ValueError(
            f"the period {period:g} is shorter than twice the {name}, {cutoff:g}, so a particle "
            f"would meet two images: widen the box, or shorten the {name}"
        )
