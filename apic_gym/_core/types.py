"""Shapes shared across the package: N particles, d dimensions, B configurations at once."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jaxtyping import Array, Float

Positions: TypeAlias = Float[Array, "N d"]
Scalar: TypeAlias = Float[Array, ""]

# The batch axis comes last, because XLA vectorises along the last axis, and N and d are too small
# to fill the vector registers.
Batch: TypeAlias = Float[Array, "N d B"]
Values: TypeAlias = Float[Array, " B"]

# A JAX function of positions (N, d), and perhaps of time: a potential, a cost, a flow or a stop.
Field: TypeAlias = Callable[..., Any]
