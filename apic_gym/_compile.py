"""How the package compiles its hot loops."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")
Kernel = Callable[..., Any]  # It takes NumPy arrays and numbers wherever JAX arrays are declared.

# XLA hands sums on a CPU to a library that first writes their operands to memory. For sums over
# a few particles, that is up to 15 times slower than XLA's own fused loops.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Within a loop over time steps, to share an operation among threads costs more than it saves.
_SERIAL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


class ByIdentity:
    """Makes any object hashable, so that it can be a static part of a pytree."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value

    def __repr__(self) -> str:
        return repr(self.value)


@functools.cache
def _options(threads: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # This XLA has no such option.
        return {}
    return _CPU_OPTIONS if threads else _CPU_OPTIONS | _SERIAL


def kernel(*static: str, threads: bool = False) -> Callable[[Kernel], Kernel]:
    """Like `jax.jit` with `static` argument names, for a function that only the host calls.

    The compiler options apply to this function alone, and JAX first starts at its first call.
    Ask for `threads` if its single operations are large.
    """

    def decorate(function: Kernel) -> Kernel:
        @functools.cache
        def compiled() -> Callable[..., Any]:
            return jax.jit(function, static_argnames=static, compiler_options=_options(threads))

        return functools.wraps(function)(lambda *a, **k: compiled()(*a, **k))

    return decorate


def on_device(tree: Tree) -> Tree:
    """Copy a pytree to the device once, in single precision whatever the host program uses."""

    def narrow(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": np.float32, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype))

    return jax.device_put(jax.tree.map(narrow, tree))
