"""`apic new`."""

import argparse
import math
import os
import re
import shlex
from pathlib import Path
from typing import Any

from apic_baselines._cli.options import at_least
from apic_baselines._cli.readings import telling_readings

_KEYS = ("columns", "bounds", "missing", "sheet")  # Of a measured landscape, passed on as they are.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # Or -1e-3 is taken for an option.
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a grid of heights, such as PLUMED's fes.dat")
    add("--out", type=Path, help="the task file to write (FILE's name with .toml, here)")
    add = parser.add_argument_group("the physics").add_argument
    add("--temperature", type=_positive, default=300.0, help="in kelvin (%(default)s)")
    add("--energy-unit", help="of the heights, such as kJ/mol, kcal/mol, eV or kT")
    add("--kT", type=_positive, help="in the unit of the heights, in place of the temperature")
    add("--diffusion", type=_positive, help="D, in the axes' unit squared per unit of time")
    add("--time-unit", default="", help="the one in D, such as ps")
    add = parser.add_argument_group("what the file does not say").add_argument
    add("--periodic", type=at_least(1), nargs="*", metavar="AXIS", help="from 1, or else all")
    add("--columns", type=_column, nargs="+", help="the coordinates and the height")
    add("--bounds", type=float, nargs="+", metavar="X", help="the first and last of each axis")
    add("--missing", type=float, nargs="+", metavar="X", help="what marks a cell never reached")
    add("--sheet", help="of a workbook")


def run(arguments: argparse.Namespace) -> None:
    """Read the grid, and write a task file that runs as it is."""
    from apic_baselines._apps.drafting.draft import Conditions, draft
    from apic_gym._interface.support import surveyed, write_text

    out = arguments.out or Path(f"{arguments.file.stem}.toml")
    if os.path.lexists(out):
        raise FileExistsError(f"{out} exists, and is never overwritten: give another --out")
    keys: dict[str, Any] = {key: vars(arguments)[key] for key in _KEYS if vars(arguments)[key]}
    try:
        if arguments.periodic is not None:
            keys["periodic"] = not arguments.periodic or _flags(
                arguments.periodic, len(surveyed(arguments.file, **keys).periodic)
            )
        with telling_readings():
            survey = surveyed(arguments.file, **keys, needs_energy=True)
    except ValueError as error:
        options = [f"--{key}" for key in _KEYS if re.search(rf"\b{key} =", str(error))]
        hint = f" (here {' and '.join(options)}, with spaces between the values)"
        raise ValueError(f"{error}{hint * bool(options)}") from None
    file = Path(os.path.relpath(arguments.file.resolve(), out.resolve().parent)).as_posix()
    physics = arguments.temperature, arguments.kT, arguments.energy_unit, arguments.diffusion
    text = draft(survey, {"file": file} | keys, Conditions(*physics, arguments.time_unit))
    out.parent.mkdir(parents=True, exist_ok=True)
    out.touch(exist_ok=False)  # Claims the name, even against another process.
    write_text(out, text)
    name = shlex.quote(str(out))
    print(f"Wrote {out}. Next:\n  apic tasks {name} --plot landscape.png\n  apic solve {name}")


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is no positive number")


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _flags(axes: list[int], dimension: int) -> list[bool]:
    if max(axes) > dimension:
        raise ValueError(f"--periodic names axis {max(axes)}, but the grid has {dimension}")
    return [axis + 1 in axes for axis in range(dimension)]
