"""Compiling hot loops, and keeping them vectorised."""

from apic_gym._xla.kernels import ByIdentity, flatten, kernel, on_device
from apic_gym._xla.vectors import LANES, apart, fill_lanes, normal, read_row

__all__ = [
    "LANES", "ByIdentity", "apart", "fill_lanes", "flatten", "kernel", "normal", "on_device",
    "read_row",
]  # fmt: skip
