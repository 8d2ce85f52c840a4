"""Names and units for a task's quantities. They affect only how the task is displayed."""

import dataclasses
from collections.abc import Sequence
from typing import Any

_MAX_LABEL_LENGTH = 60  # Characters. More would not fit beside a plot.


@dataclasses.dataclass(frozen=True)
class Labels:
    """The names and units that plots, frames and printed results show. No value is converted.

    Args:
        axes: a name for each of the d coordinates.
        axis_units: one unit for all coordinates, or one for each.
        time: the name of the time.
        time_unit: the unit of time.
        energy: the name of the potential, such as "free energy".
        energy_unit: the unit of the potential, which is also that of the work that a force does.
    """

    axes: Sequence[str] = ()
    axis_units: str | Sequence[str] = ()
    time: str = ""
    time_unit: str = ""
    energy: str = ""
    energy_unit: str = ""

    def __post_init__(self) -> None:
        """Check every label, and store `axes` and `axis_units` as tuples, even a single one."""
        for name, value in vars(self).items():
            if name in ("axes", "axis_units"):
                texts = value if isinstance(value, list | tuple) else [value]
                object.__setattr__(self, name, tuple(_checked_label(name, text) for text in texts))
            else:
                _checked_label(name, value)


def check_labels(labels: Any, dimension: int) -> None:
    """Check that `labels` is None, or a `Labels` whose axes match a task of this dimension."""
    if not isinstance(labels, Labels | None):
        raise TypeError(f"labels must be a Labels, but is of type {type(labels).__name__}")
    for name, allowed_counts in ("axes", (0, dimension)), ("axis_units", (0, 1, dimension)):
        count = len(getattr(labels, name, ()))
        if count not in allowed_counts:
            raise ValueError(f"labels: {name} has {count} entries: give {dimension}, as start has")


def _checked_label(name: str, text: Any) -> str:
    if not (isinstance(text, str) and text.isprintable() and len(text) <= _MAX_LABEL_LENGTH):
        raise ValueError(
            f"{name} must be text in quotes, on one line of up to {_MAX_LABEL_LENGTH} letters"
        )
    return text
