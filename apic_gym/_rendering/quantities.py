"""The names and units under which a task's coordinates, controls, time and energy are displayed."""

from typing import NamedTuple

from apic_gym._core.labels import Labels
from apic_gym._core.task import Task

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


class Quantity(NamedTuple):
    """A name and a unit, which may be empty. `str` gives an axis title such as "time (ps)"."""

    name: str
    unit: str

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def of(self, number: str) -> str:
        """Append the unit, if there is one, to a formatted number."""
        return f"{number} {self.unit}".rstrip()


class Quantities(NamedTuple):
    """The names and units of a task's coordinates, controls, time and potential."""

    axes: list[Quantity]
    controls: list[Quantity]
    time: Quantity
    energy: Quantity


def quantities(task: Task) -> Quantities:
    """Return the names and units to display for a task's coordinates, controls, time and energy.

    They come from `task.labels`. Without labels, the names are x₁, x₂, …, u₁, u₂, …, "time" and
    "potential", and the units are empty.
    """
    labels, d = task.labels or Labels(), task.shape[1]
    axes, controls = [], []
    for i in range(d):
        name = labels.axes[i] if labels.axes else ""
        # The modulo lets a single unit stand for all axes.
        unit = labels.axis_units[i % len(labels.axis_units)] if labels.axis_units else ""
        speed = f"{unit}/{labels.time_unit}" if unit and labels.time_unit else ""
        number = str(i + 1).translate(_SUBSCRIPTS)
        axes.append(Quantity(name or f"x{number}", unit))
        controls.append(Quantity(f"u on {name}" if name else f"u{number}", speed))
    time = Quantity(labels.time or "time", labels.time_unit)
    return Quantities(
        axes, controls, time, Quantity(labels.energy or "potential", labels.energy_unit)
    )
