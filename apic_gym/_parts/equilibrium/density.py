"""An unnormalised density exp(−E), evaluated in double precision on NumPy arrays."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from apic_gym._core import fields
from apic_gym._core.part import Part
from apic_gym._core.spaces import Periodic, Space, periods_of
from apic_gym._core.types import Batch, Values
from apic_gym._xla.kernels import flatten, kernel

# The pairs of particles in one compiled call. One size serves all calls, to compile only once.
_CHUNK_PAIRS = 2**16
_LARGEST_CHUNK = 4096


class Density:
    """A density over flat positions (P, N·d). Densities with equal contents compare as equal.

    Attributes:
        energy: E, which is minus the logarithm of the density.
        near: plausible positions (N, d), around which to look for the density's mass.
        space: a flat space or a periodic box.
    """

    def __init__(self, energy: Part, near: np.ndarray, space: Space) -> None:
        self.energy, self.near, self.space = energy, near, space

    @property
    def size(self) -> int:
        """The number of coordinates, N·d."""
        return self.near.size

    @property
    def periods(self) -> np.ndarray:
        """The period of each coordinate, or 0 if it has none, (N·d,)."""
        return np.tile(periods_of(self.space, self.near.shape[1]), len(self.near)).astype(float)

    @property
    def periodic_box(self) -> np.ndarray:
        """The lowest and the highest value of each periodic coordinate, and else 0, (2, N·d)."""
        pairs = self.space.bounds if isinstance(self.space, Periodic) else self.near[0] * 0
        return np.array([pair or [0.0, 0.0] for pair in pairs] * len(self.near), float).T

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        """Return the positions, moved into the periodic box."""
        return self.space.wrapped(x.reshape(-1, *self.near.shape), -1).reshape(x.shape)

    def energies(self, x: np.ndarray) -> np.ndarray:
        """Return E at positions (…, N·d). It is infinite wherever it is not a number."""
        energies = self._in_chunks(_energies, x).reshape(x.shape[:-1])
        return np.where(np.isnan(energies), np.inf, energies)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Return ∇E at positions (…, N·d), with 0 for entries that are not finite."""
        return np.nan_to_num(self._in_chunks(_slopes, x).T.reshape(x.shape), posinf=0, neginf=0)

    def _in_chunks(self, function: Any, x: np.ndarray) -> np.ndarray:
        rows = self.wrapped(x.reshape(-1, self.size))
        count = int(np.clip(_CHUNK_PAIRS // len(self.near) ** 2, 8, _LARGEST_CHUNK))
        chunks = np.resize(rows, (-(-len(rows) // count), count, self.size))
        # The first use of a start may be inside a user's `jit`.
        with jax.core.eval_context(), jax.enable_x64():
            results = [
                function(self._flat, each.T.reshape(*self.near.shape, -1)) for each in chunks
            ]
            return np.concatenate(results, -1)[..., : len(rows)]

    @functools.cached_property
    def _flat(self) -> Any:
        return flatten(self.energy, keeps_precision=True)

    @property
    def _contents(self) -> tuple[Any, ...]:
        return self.energy, self.near, self.space

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self._contents)
        return structure, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Density) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Density, self._contents


@kernel()
def _energies(energy: Part, x: Batch) -> Values:
    return fields.values(energy, x)


@kernel()
def _slopes(energy: Part, x: Batch) -> Array:
    return fields.gradients(energy, x).reshape(-1, x.shape[-1])
