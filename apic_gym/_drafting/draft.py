"""Generate the text of a task file for a gridded landscape."""

import json
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from apic_gym._core.labels import Labels
from apic_gym._drafting import units
from apic_gym._drafting.crossing import find_crossing
from apic_gym._drafting.parameters import choose_parameters
from apic_gym._io.grids.grid import name_and_unit
from apic_gym._io.messages import format_number
from apic_gym._parts.height_grids import PreparedGrid

# These formats hold brightness or lengths, so no energy unit is assumed for them.
_NON_ENERGY_FORMATS = ("image", "Gwyddion", "ESRI ASCII grid")
# These default to kcal/mol (Colvars does so under NAMD). Other formats are assumed to be in kJ/mol.
_KCAL_FORMATS = ("Colvars", "WHAM")
# These have headings such as "file.free", so plots use the label "free energy" instead.
_FREE_ENERGY_FORMATS = ("PLUMED", "Colvars", "WHAM")
_MAX_LABEL_LENGTH = 60  # In characters.
# If the heights have no known energy unit, kT is chosen so that they span this many kT.
_ASSUMED_RANGE_IN_KT = 20
# An axis that lies more than this many of its widths from 0 is shifted to start at 0, because
# single precision could not resolve small steps there.
_MAX_OFFSET_IN_WIDTHS = 100


class Conditions(NamedTuple):
    """The physical conditions that the user gave to `apic new`. None means not given.

    `temperature` is in kelvin, and `thermal_energy` is kT in the unit of the landscape's heights.
    """

    temperature: float
    thermal_energy: float | None
    energy_unit: str | None
    diffusion: float | None
    time_unit: str


def draft_text(survey: PreparedGrid, keys: Mapping[str, Any], conditions: Conditions) -> str:
    """Return a commented TOML task that steers a particle from the deepest basin to the next.

    `survey` is the landscape's grid. `keys` holds the options with which the grid was read, such as
    `file` and `columns`, and these are copied to the task's potential. `conditions` holds what the
    user said about the temperature, the units and the diffusion. Each guess causes a warning.
    """
    headings = survey.grid.labels or [""] * (len(survey.periodic) + 1)
    columns = [tuple(map(_as_label, name_and_unit(each))) for each in headings]
    *axes, (energy, file_unit) = columns
    names, axis_units = zip(*axes, strict=True)
    # In a heading such as "A(xi)", the brackets hold the names of the axes and not a unit.
    if set(file_unit.replace(" ", "").split(",")) <= {*names}:
        file_unit = ""
    kt, unit, kt_remark = _thermal_energy(survey, conditions, file_unit)

    widths = np.ptp(survey.bounds, axis=1)
    if "periodic" not in keys and survey.grid.periodic is None:
        _warn_of_angles(survey)
    # Shift an axis that lies far from 0, where single precision could not resolve small steps.
    shifts = survey.bounds[:, 0] * (np.abs(survey.bounds).max(1) > _MAX_OFFSET_IN_WIDTHS * widths)
    survey = survey._replace(bounds=survey.bounds - shifts[:, None])
    crossing = find_crossing(survey, kt)
    parameters = choose_parameters(survey, crossing, kt, conditions.diffusion)
    target_remark = "the second deepest basin"
    if not crossing.has_two_basins:
        target_remark = "a guess, since there is no second basin"
        _warn("the landscape has one basin, so the target is a guess: move it")
    if parameters.smoothing:
        _warn(
            f"the heights are rough, so the task blurs them: smoothing = {parameters.smoothing:g}"
        )
    if conditions.diffusion is None:
        _warn("without --diffusion, the unit of time is arbitrary")

    def round_position(point: np.ndarray) -> list[float]:
        """Round a position to about six significant digits of the grid's width on each axis."""
        return [round(x, 5 - int(np.log10(w))) + 0.0 for x, w in zip(point, widths, strict=True)]

    lines = [
        "# From the deepest basin to the next. `apic solve` finds the best protocol.",
        "# These values depend on each other. To change kT or diffusion, run `apic new` again.",
        "",
        _toml_line("kT", kt, kt_remark),
        _toml_line("diffusion", parameters.diffusion, "D. The friction η is kT / D."),
        _toml_line(
            "control_weight", kt / parameters.diffusion / 2, "η / 2, which makes costs energies"
        ),
        _toml_line("horizon", parameters.horizon, "the protocol's duration"),
        _toml_line("dt", parameters.dt, "short enough for the sharpest wells on the way"),
        _toml_line(
            "max_control", parameters.max_control, "a velocity, ample for the steepest slopes"
        ),
        _toml_line("start", [round_position(crossing.start)], "the deepest basin"),
        "\n[[potential]]",
        _toml_line("type", "measured-landscape"),
        *(
            _toml_line(key, value)
            for key, value in keys.items()
            if key != "bounds" or not shifts.any()
        ),
    ]
    if shifts.any():
        lines.append(
            _toml_line(
                "bounds",
                survey.bounds.tolist(),
                f"the grid file's bounds minus {_toml_value(shifts.tolist())}",
            )
        )
    if parameters.smoothing:
        lines.append(
            _toml_line("smoothing", parameters.smoothing, "in grid steps; allows a longer dt")
        )
    lines += [
        "\n[[terminal_cost]]",
        _toml_line("type", "target"),
        _toml_line("position", round_position(crossing.target), target_remark),
        _toml_line(
            "weight", parameters.weight, "of the squared distance, so that crossing pays off"
        ),
    ]
    if any(survey.periodic):
        periods = [
            list(ends) if wraps else []
            for ends, wraps in zip(survey.bounds.tolist(), survey.periodic, strict=True)
        ]
        lines += [
            "\n[space]",
            _toml_line("type", "periodic"),
            _toml_line("bounds", periods, "positions wrap"),
        ]
    energy = "free energy" if survey.grid.format in _FREE_ENERGY_FORMATS else energy
    labels = Labels(names, axis_units, "", conditions.time_unit, energy, unit)
    lines += ["\n[labels]  # for plots and printed results"]
    lines += [_toml_line(key, value) for key, value in vars(labels).items() if key != "time"]
    return "\n".join(lines) + "\n"


def _thermal_energy(
    survey: PreparedGrid, conditions: Conditions, file_unit: str
) -> tuple[float, str, str]:
    """Return kT, the unit of the heights, and a comment that says how kT was chosen.

    `survey` is the landscape's grid, and `file_unit` is the unit in its file's heading, or "" if
    there is none. The user's options in `conditions` take precedence over the file. Without any
    unit, the one that is usual for the file's format is assumed. If the heights are not in a known
    unit of energy, kT is guessed from their range. Both cases cause a warning. An unknown unit that
    the user gave raises ValueError, unless the user also gave kT.
    """
    unit = conditions.energy_unit or file_unit
    if conditions.thermal_energy is not None:
        return conditions.thermal_energy, unit, "the thermal energy"
    if not unit and survey.grid.format not in _NON_ENERGY_FORMATS:
        unit = "kcal/mol" if survey.grid.format in _KCAL_FORMATS else "kJ/mol"
        _warn(
            f"the file states no unit, so {unit} is assumed: if that is wrong, give --energy-unit"
        )
    if known := units.known_unit(unit):
        remark = (
            "the heights' unit" if known == "kT" else f"{known} at {conditions.temperature:g} K"
        )
        return units.thermal_energy(known, conditions.temperature), known, remark
    if conditions.energy_unit:
        raise ValueError(
            f"unknown energy unit {unit!r}: give --kT, or use {', '.join(units.UNITS)}"
        )
    _warn("the heights are in no known unit of energy, so kT is a guess: give --kT")
    guess = float(f"{np.ptp(survey.heights) / _ASSUMED_RANGE_IN_KT or 1:.1g}")
    return guess, unit, "a guess, in the unit of the heights"


def _as_label(text: str) -> str:
    """Truncate a column heading and replace its unprintable characters, for use as a label."""
    return "".join(c if c.isprintable() else " " for c in text[:_MAX_LABEL_LENGTH])


def _warn_of_angles(survey: PreparedGrid) -> None:
    """Warn about each axis that spans 2π or 360, since it is probably a periodic angle."""
    for axis, n in enumerate(survey.heights.shape[::-1]):
        # The grid may include or omit the last point of the turn, which repeats the first.
        spans = np.ptp(survey.bounds[axis]) * np.array([[1], [n / (n - 1)]])
        if np.isclose(spans, [2 * np.pi, 360], 1e-3).any():
            _warn(f"axis {axis + 1} spans one turn: if it is an angle, give --periodic")


def _toml_line(key: str, value: Any, remark: str = "") -> str:
    """Format `key = value` as a line of TOML, with `remark` as an aligned comment."""
    assignment = f"{key} = {_toml_value(value)}"
    return f"{assignment:<32}  # {remark}" if remark else assignment


def _toml_value(value: Any) -> str:
    """Format a number, string, boolean or nested list as a TOML value."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml_value, value))}]"
    return (
        format_number(value, 12)
        if isinstance(value, float)
        else json.dumps(value, ensure_ascii=False)
    )


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=3)
