"""How the package compiles its hot loops."""

import contextvars
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import numpy as np

from apic_gym._xla.forks import check_fork

Tree = TypeVar("Tree")
Kernel = Callable[..., Any]  # It takes NumPy arrays and numbers wherever JAX arrays are declared.

# XLA hands sums on a CPU to a library that first writes their operands to memory. For sums over
# a few particles, that is up to 15 times slower than XLA's own fused loops.
_THREADED: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Within a loop over time steps, to share an operation among threads costs more than it saves.
_SERIAL = _THREADED | {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_TIGHT = _SERIAL | {
    # The second pass would drop the barriers of `vectors.apart`, and the third fails on them.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander,"
    "small-while-loop-hoisting",
    # This saves copies of a loop's variables, and XLA runs a short body with less overhead.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
_CPU_OPTIONS = {"threaded": _THREADED, "serial": _SERIAL, "tight": _TIGHT}
Style = Literal["threaded", "serial", "tight"]

tracing: contextvars.ContextVar[Style | None] = contextvars.ContextVar("tracing", default=None)
"""The style of the kernel that is being traced, or None under a user's own `jit`."""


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat:
    """A pytree that was flattened once for many calls. A kernel receives the tree itself.

    To flatten a task takes about 0.1 ms, which is much for a quick kernel.
    """

    leaves: list[Any]
    structure: ByIdentity = dataclasses.field(metadata={"static": True})

    @property
    def tree(self) -> Any:
        """What was flattened."""
        return jax.tree.unflatten(self.structure.value, self.leaves)

    def __reduce__(self) -> tuple[Any, ...]:
        return flatten, (self.tree,)


_shared = functools.lru_cache(256)(ByIdentity)  # Equal structures share their compiled code.


def flatten(tree: Any) -> Flat:
    """Put a pytree on the device, as a quick argument for kernels."""
    leaves, structure = jax.tree.flatten(on_device(tree))
    return Flat(leaves, _shared(structure))


@functools.cache
def _options(style: Style) -> dict[str, Any]:
    def probe(n: int) -> Any:
        return jax.lax.fori_loop(0, n, lambda _, x: jax.lax.optimization_barrier(x + 1), 0)

    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(probe, compiler_options=_CPU_OPTIONS[style]).lower(1).compile()
    except jax.errors.JaxRuntimeError:  # This XLA has other options or passes.
        return {}
    return _CPU_OPTIONS[style]


def kernel(*static: str, style: Style = "serial") -> Callable[[Kernel], Kernel]:
    """Like `jax.jit` with `static` argument names, for a function that only the host calls.

    The compiler options apply to this function alone, and JAX first starts at its first call.
    Its `style` is "threaded" if its single operations are large, and "tight" if it is a loop of
    small steps, written with `vectors`.
    """

    def decorate(function: Kernel) -> Kernel:
        @functools.wraps(function)
        def on_trees(*arguments: Any, **keywords: Any) -> Any:
            token = tracing.set(style)
            try:
                return function(
                    *(a.tree if isinstance(a, Flat) else a for a in arguments), **keywords
                )
            finally:
                tracing.reset(token)

        @functools.cache
        def compiled() -> Callable[..., Any]:
            return jax.jit(on_trees, static_argnames=static, compiler_options=_options(style))

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            check_fork()
            return compiled()(*arguments, **keywords)

        return call

    return decorate


def on_device(tree: Tree) -> Tree:
    """Copy a pytree to the device once, in single precision whatever the host program uses."""

    def narrow(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": np.float32, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype))

    check_fork()
    return jax.device_put(jax.tree.map(narrow, tree))
