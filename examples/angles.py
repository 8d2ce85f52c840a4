"""Write fes.dat: a made-up free energy of two periodic angles, as PLUMED would."""

from pathlib import Path

import numpy as np

BINS = 60
# For each basin: its centre φ and ψ in rad, its depth in kJ/mol, and its sharpness.
BASINS = [(-1.4, 2.6, 34, 1.6), (1.1, -0.9, 29, 2.0), (-1.5, -0.7, 24, 1.8)]

angles = np.linspace(-np.pi, np.pi, BINS, endpoint=False)
phi, psi = np.meshgrid(angles, angles)
energy = -sum(
    depth * np.exp(sharpness * (np.cos(phi - a) + np.cos(psi - b) - 2))
    for a, b, depth, sharpness in BASINS
)

lines = ["#! FIELDS φ ψ file.free"]
for name in "φψ":
    settings = {"min": "-pi", "max": "pi", "nbins": BINS, "periodic": "true"}
    lines += [f"#! SET {key}_{name} {value}" for key, value in settings.items()]
rows = np.stack([phi, psi, energy - energy.min()], -1).reshape(-1, 3)
lines += [" ".join(f"{value:12.6f}" for value in row) for row in rows]
Path("fes.dat").write_text("\n".join(lines) + "\n", "utf-8")
