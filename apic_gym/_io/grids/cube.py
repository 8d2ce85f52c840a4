"""Reading Gaussian's cube files, which CP2K, PLUMED and others write too.

A file has two comment lines, a line with the number of atoms and the origin, and a line for each
axis with its count of points and its step vector. A line for each atom follows, and then the
values, with z running fastest. A negative count of points means that the unit is the ångström. A
negative number of atoms means that a list of orbitals precedes the values.

PLUMED keeps neither the origin nor the unit: it centres every grid on 0, and writes its variables
in their own units, or scales them if they are distances.
"""

import math
import re

import numpy as np

from apic_gym._io import limits
from apic_gym._io.grids.grid import Grid, ReadOptions
from apic_gym._io.numbers import parse_all_numbers

_ROW = r"[ \t]*[-+]?\d+(?:[ \t]+[-+]?\d*\.\d*(?:[eE][-+]?\d+)?){3}"
_ZERO = r"[ \t]+-?0*\.0*(?:[eE][-+]?0+)?"
# A cube's header resembles a table below two title lines. To tell them apart, the pattern requires
# the first step vector to lie along x, and the second to have a y component but no x component.
SIGNATURE = re.compile(
    rf"\A.*\n.*\n{_ROW}.*\n[ \t]*-?\d+[ \t]+\S+{_ZERO}{_ZERO}[ \t]*\n"
    rf"[ \t]*-?\d+{_ZERO}[ \t]+\S*[1-9]"
)


def read(text: str, options: ReadOptions) -> Grid:
    """Read a Gaussian cube file, a 3-D grid of values, keeping the file's unit of length.

    After two comment lines, the header gives the number of atoms and the origin, and then each
    axis's count of points and step vector. A negative count means that lengths are in Å and not in
    bohr. Axes with a single point are dropped. PLUMED does not keep the true coordinates in a cube
    file, so such a file gets a warning unless the user gave the bounds.
    """
    # Split off the six lines of the header. A shorter file is padded, and refused below.
    *head, rest = [*text.split("\n", 6), *[""] * 6][:7]
    atoms_and_origin, *axes = (parse_all_numbers(line) for line in head[2:])
    if (
        len(atoms_and_origin) < 4
        or any(len(axis) != 4 for axis in axes)
        or not np.isfinite([atoms_and_origin[:4], *axes]).all()
    ):
        raise ValueError("lines 3 to 6 must each hold a count and a vector: is it a cube file?")
    point_counts, steps = np.array(axes)[:, 0], np.array(axes)[:, 1:]
    shape, atoms = [abs(int(count)) for count in point_counts], abs(int(atoms_and_origin[0]))
    limits.check_grid(math.prod(shape))
    if np.abs(steps - np.diag(np.diag(steps))).max() > 1e-6 * np.abs(steps).max():
        raise ValueError("its axes are skewed or turned: resample it along x, y and z")
    values = parse_all_numbers(rest.split("\n", min(atoms, len(rest)))[-1])  # Skip the atoms.
    if atoms_and_origin[0] < 0 and len(values) and values[0] == 1:
        values = values[2:]  # Skip the list of orbitals: its length, 1, and the orbital's number.
    if not 0 < len(values) == math.prod(shape):
        raise ValueError(
            f"it has {len(values):,} values for {' × '.join(map(str, shape))} points: "
            "give a whole file, with one value at each point"
        )
    is_kept, unit = np.array(shape) > 1, "Å" if point_counts[0] < 0 else "bohr"
    bounds = np.stack(
        [atoms_and_origin[1:4], atoms_and_origin[1:4] + np.diag(steps) * (np.array(shape) - 1)], 1
    )
    names = np.array([*"xyz"])[is_kept].tolist()
    grid = Grid(values.reshape(shape).T.squeeze(), bounds[is_kept], format="cube")
    if "PLUMED CUBE FILE" not in head[0].upper():
        return grid._replace(labels=(*(f"{name} ({unit})" for name in names), ""))
    grid = grid._replace(format="PLUMED cube", labels=(*names, ""))
    if options.has_bounds:
        return grid._replace(bounds=None)
    return grid.with_warning(
        "PLUMED centres a cube on 0 and may scale it, so these are not the coordinates of its "
        "variables: give bounds, from GRID_MIN and GRID_MAX"
    )
