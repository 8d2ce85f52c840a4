"""The text of the task file."""

import json
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from apic_baselines._apps.drafting import units
from apic_baselines._apps.drafting.crossing import find_crossing
from apic_baselines._apps.drafting.scales import choose_scales
from apic_gym import Labels
from apic_gym._interface.support import Survey, name_and_unit, plainly

_NO_ENERGIES = ("image", "Gwyddion", "ESRI ASCII grid")  # These formats hold shades and lengths.
_KCAL = ("Colvars", "WHAM")  # Their default, with NAMD for the first. Others get kJ/mol.
_FREE = ("PLUMED", "Colvars", "WHAM")  # Their headings for a free energy are no words for a plot.
_LONGEST = 60  # Letters that a label may have.
_RUGGED = 20  # Heights that are no energies span this many kT.
_FAR = 100  # Widths from 0. Beyond, single precision resolves no small step.


class Conditions(NamedTuple):
    """What the user said of the physics."""

    temperature: float
    thermal_energy: float | None
    energy_unit: str | None
    diffusion: float | None
    time_unit: str


def draft(survey: Survey, keys: Mapping[str, Any], conditions: Conditions) -> str:
    """A commented task file. `keys` are those with which the landscape was read."""
    headings = survey.grid.labels or [""] * (len(survey.periodic) + 1)
    *axes, (energy, stated) = (tuple(map(_as_label, name_and_unit(each))) for each in headings)
    names, axis_units = zip(*axes, strict=True)
    if set(stated.replace(" ", "").split(",")) <= {*names}:  # As in "A(xi)", which is no unit.
        stated = ""
    kt, unit, kt_remark = _thermal_energy(survey, conditions, stated)

    widths = np.ptp(survey.bounds, axis=1)
    if "periodic" not in keys and survey.grid.periodic is None:
        _warn_of_angles(survey)
    shifts = survey.bounds[:, 0] * (np.abs(survey.bounds).max(1) > _FAR * widths)
    survey = survey._replace(bounds=survey.bounds - shifts[:, None])
    crossing = find_crossing(survey, kt)
    scales = choose_scales(survey, crossing, kt, conditions.diffusion)
    target_remark = "the second deepest basin"
    if not crossing.has_two_basins:
        target_remark = "a guess, since there is no second basin"
        _warn("the landscape has one basin, so the target is a guess: move it")
    if scales.smoothing:
        _warn(f"the heights are rough, so the task blurs them: smoothing = {scales.smoothing:g}")
    if conditions.diffusion is None:
        _warn("without --diffusion, the unit of time is arbitrary")

    def place(point: np.ndarray) -> list[float]:
        return [round(x, 5 - int(np.log10(w))) + 0.0 for x, w in zip(point, widths, strict=True)]

    lines = [
        "# From the deepest basin to the next. `apic solve` finds the best protocol.",
        "# The numbers suit each other. For another kT or diffusion, run `apic new` again.",
        "",
        _line("kT", kt, kt_remark),
        _line("diffusion", scales.diffusion, "D. The friction η is kT / D."),
        _line("control_weight", kt / scales.diffusion / 2, "η / 2, which makes costs energies"),
        _line("horizon", scales.horizon, "the protocol's duration"),
        _line("dt", scales.dt, "short enough for the sharpest wells on the way"),
        _line("max_control", scales.max_control, "a velocity, ample for the steepest slopes"),
        _line("start", [place(crossing.start)], "the deepest basin"),
        "\n[[potential]]",
        _line("type", "measured-landscape"),
        *(_line(key, value) for key, value in keys.items() if key != "bounds" or not shifts.any()),
    ]
    if shifts.any():
        lines.append(
            _line("bounds", survey.bounds.tolist(), f"the file's, less {_toml(shifts.tolist())}")
        )
    if scales.smoothing:
        lines.append(_line("smoothing", scales.smoothing, "in grid steps, or dt would be tiny"))
    lines += [
        "\n[[terminal_cost]]",
        _line("type", "target"),
        _line("position", place(crossing.target), target_remark),
        _line("weight", scales.weight, "times the squared miss: crossing is cheaper than staying"),
    ]
    if any(survey.periodic):
        periods = [
            list(e) * w for e, w in zip(survey.bounds.tolist(), survey.periodic, strict=True)
        ]
        lines += [
            "\n[space]",
            _line("type", "periodic"),
            _line("bounds", periods, "positions wrap"),
        ]
    energy = "free energy" if survey.grid.format in _FREE else energy
    labels = Labels(names, axis_units, "", conditions.time_unit, energy, unit)
    lines += ["\n[labels]  # for plots and printed results"]
    lines += [_line(key, value) for key, value in vars(labels).items() if key != "time"]
    return "\n".join(lines) + "\n"


def _thermal_energy(survey: Survey, conditions: Conditions, stated: str) -> tuple[float, str, str]:
    """kT, the unit of the heights, and where that kT comes from."""
    unit = conditions.energy_unit or stated
    if conditions.thermal_energy is not None:
        return conditions.thermal_energy, unit, "the thermal energy"
    if not unit and survey.grid.format not in _NO_ENERGIES:
        unit = "kcal/mol" if survey.grid.format in _KCAL else "kJ/mol"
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
    guess = float(f"{np.ptp(survey.heights) / _RUGGED or 1:.1g}")
    return guess, unit, "a guess, in the unit of the heights"


def _as_label(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text[:_LONGEST])


def _warn_of_angles(survey: Survey) -> None:
    for axis, n in enumerate(survey.heights.shape[::-1]):
        spans = np.ptp(survey.bounds[axis]) * np.array([[1], [n / (n - 1)]])
        if np.isclose(spans, [2 * np.pi, 360], 1e-3).any():
            _warn(f"axis {axis + 1} spans one turn: if it is an angle, give --periodic")


def _line(key: str, value: Any, remark: str = "") -> str:
    return (
        f"{key} = {_toml(value)}".ljust(32) + f"  # {remark}"
        if remark
        else f"{key} = {_toml(value)}"
    )


def _toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return plainly(value, 12) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=3)
