"""The terms of a potential, a cost, a flow or a stop, and the parts inside their modifiers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from apic_gym._core.part import Modifier, Part, as_part
from apic_gym._core.types import Field


class Term(NamedTuple):
    """One term of a potential, a cost, a flow or a stop, each of which is a weighted sum of parts.

    The term's core is its part without any modifiers. In `2 * Only(springs, particles=[0, 1])`, the
    factor is 2, the part is `Only(…)`, and the core is `springs`.

    Attributes:
        factor: the term's weight in the sum.
        part: the part, including any modifiers such as `Only` and `Scheduled`.
    """

    factor: Any
    part: Part

    @property
    def modifiers(self) -> list[Modifier]:
        """The modifiers around the core, from the outside in."""
        found, part = [], self.part
        while isinstance(part, Modifier):
            found.append(part)
            part = part.part
        return found

    @property
    def core(self) -> Part:
        """The part inside all the modifiers."""
        return self.modifiers[-1].part if self.modifiers else self.part

    def particles(self, count: int) -> np.ndarray:
        """Return which of a task's `count` particles the core receives, as indices."""
        return self._selected(0, count)

    def axes(self, dimension: int) -> np.ndarray:
        """Return which of a task's `dimension` axes the core receives, as indices."""
        return self._selected(1, dimension)

    def select(self, x: Any) -> Any:
        """Return the particles and axes that the core receives, from positions (N, d, ...)."""
        return x[self.particles(x.shape[0])][:, self.axes(x.shape[1])]

    def shift_at(self, t: float) -> np.ndarray | float:
        """Return how far the modifiers have moved the core at time t, along the core's axes."""
        return sum(modifier._shift_at(t) for modifier in self.modifiers)

    def _selected(self, kind: int, count: int) -> np.ndarray:
        """Return which of `count` particles (`kind` 0) or axes (`kind` 1) the modifiers select."""
        indices = np.arange(count)
        for modifier in self.modifiers:
            if (selection := modifier._selection[kind]) is not None:
                indices = indices[list(selection)]
        return indices


def terms(function: Field | None) -> Iterator[Term]:
    """Yield the terms whose weighted sum is `function`. None has no terms."""
    pairs = () if function is None else as_part(function)._terms()
    return (Term(factor, part) for factor, part in pairs)
