"""`apic new`: write a task file for a landscape that is given as a grid of heights."""

import argparse
import math
import os
import re
import shlex
from pathlib import Path
from typing import Any

from apic_baselines._cli.options import at_least
from apic_baselines._cli.readings import report_files_read

# These options are passed unchanged to the measured landscape, as the keys of the same names.
_LANDSCAPE_KEYS = ("columns", "bounds", "missing", "sheet")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    # By default, argparse mistakes a number such as -1e-3 for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a grid of heights, such as PLUMED's fes.dat")
    add("--out", type=Path, help="the task file to write (FILE's stem + .toml, in this folder)")
    add = parser.add_argument_group("the physics").add_argument
    add("--temperature", type=_positive_number, default=300.0, help="in kelvin (%(default)s)")
    add("--energy-unit", help="the unit of the heights, such as kJ/mol, kcal/mol, eV or kT")
    add(
        "--kT",
        type=_positive_number,
        help="in the unit of the heights, in place of the temperature",
    )
    add("--diffusion", type=_positive_number, help="D, in the axes' unit squared per unit of time")
    add("--time-unit", default="", help="the unit of time in D, such as ps")
    add = parser.add_argument_group("what the file does not say").add_argument
    add(
        "--periodic",
        type=at_least(1),
        nargs="*",
        metavar="AXIS",
        help="the periodic axes, counted from 1 (all axes if none is listed)",
    )
    add(
        "--columns",
        type=_parse_column,
        nargs="+",
        help="the columns of the coordinates and the height",
    )
    add(
        "--bounds",
        type=float,
        nargs="+",
        metavar="X",
        help="the first and last coordinate of each axis",
    )
    add("--missing", type=float, nargs="+", metavar="X", help="values that mark unsampled cells")
    add("--sheet", help="the sheet to read from a workbook")


def run(arguments: argparse.Namespace) -> None:
    """Read a grid of a potential's heights, and write a task file for steering on that landscape.

    An existing file is never overwritten.
    """
    from apic_gym._interface import files, task_files

    out = arguments.out or Path(f"{arguments.file.stem}.toml")
    if os.path.lexists(out):
        raise FileExistsError(f"{out} exists, and is never overwritten: give another --out")
    keys: dict[str, Any] = {
        key: vars(arguments)[key] for key in _LANDSCAPE_KEYS if vars(arguments)[key]
    }
    try:
        text = task_files.draft_task_file(
            arguments.file,
            out.resolve().parent,
            keys,
            periodic_axes=arguments.periodic,
            temperature=arguments.temperature,
            thermal_energy=arguments.kT,
            energy_unit=arguments.energy_unit,
            diffusion=arguments.diffusion,
            time_unit=arguments.time_unit,
            reporting=report_files_read(),
        )
    except ValueError as error:
        # The error suggests keys of a task file, so name the matching command-line options.
        options = [f"--{key}" for key in _LANDSCAPE_KEYS if re.search(rf"\b{key} =", str(error))]
        hint = f" (here {' and '.join(options)}, with spaces between the values)"
        raise ValueError(f"{error}{hint if options else ''}") from None
    out.parent.mkdir(parents=True, exist_ok=True)
    out.touch(exist_ok=False)  # Fails if another process has created the file meanwhile.
    files.write_text(out, text)
    name = shlex.quote(str(out))
    print(f"Wrote {out}. Next:\n  apic tasks {name} --plot landscape.png\n  apic solve {name}")


def _positive_number(text: str) -> float:
    """Parse an argument as a finite, positive number."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _parse_column(text: str) -> str | int:
    """Parse a column given on the command line as either its number or its heading."""
    return int(text) if text.isdecimal() else text
