"""`kernel`, a `jax.jit` with tuned CPU compiler options, and helpers for its arguments."""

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

# On a CPU, XLA hands sums to an external library that first writes their operands to memory. For
# sums over a few particles, that is up to 15 times slower than XLA's own fused loops. This option
# turns the library off.
_THREADED_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Within a loop over time steps, splitting an operation among threads costs more than it saves.
_SERIAL_OPTIONS = _THREADED_OPTIONS | {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_TIGHT_OPTIONS = _SERIAL_OPTIONS | {
    # `cse_barrier_expander` would remove the optimisation barriers that `vectors.apart` inserts,
    # and `small-while-loop-hoisting` fails on them.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander,"
    "small-while-loop-hoisting",
    # This avoids copies of a loop's variables, and XLA runs a short loop body with less overhead.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
_CPU_OPTIONS = {"threaded": _THREADED_OPTIONS, "serial": _SERIAL_OPTIONS, "tight": _TIGHT_OPTIONS}
Style = Literal["threaded", "serial", "tight"]

traced_style: contextvars.ContextVar[Style | None] = contextvars.ContextVar("tracing", default=None)
"""The style of the kernel that is being traced, or None under a user's own `jit`."""


class ByIdentity:
    """A wrapper that hashes and compares an object by identity, to make it static in a pytree."""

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
    """A pytree that is flattened once, and then passed to many calls of compiled functions.

    `jax.jit` flattens its arguments at every call. For a task that takes about 0.1 ms, which
    matters if the function is fast. A function decorated with `kernel` receives the original tree
    in place of a positional `Flat` argument.
    """

    leaves: list[Any]
    structure: ByIdentity = dataclasses.field(metadata={"static": True})

    @property
    def tree(self) -> Any:
        """The original pytree."""
        return jax.tree.unflatten(self.structure.value, self.leaves)

    def __reduce__(self) -> tuple[Any, ...]:
        return flatten, (self.tree,)


# Returns the same wrapper for equal tree structures, so that they share their compiled code.
_intern_structure = functools.lru_cache(256)(ByIdentity)


def flatten(tree: Any, keeps_precision: bool = False) -> Flat:
    """Copy a pytree to the device and flatten it, so that it is cheap to pass to kernels.

    Its numbers get 32 bits, unless `keeps_precision` is set and JAX uses 64.
    """
    copy = jax.device_put(jax.tree.map(np.array, tree)) if keeps_precision else on_device(tree)
    leaves, structure = jax.tree.flatten(copy)
    return Flat(leaves, _intern_structure(structure))


@functools.cache
def _compiler_options(style: Style) -> dict[str, Any]:
    """Return XLA's CPU compiler options for `style`, or {} if they cannot be used here.

    The options are not stable between versions of XLA, so they are first tried on a tiny loop. On
    any backend but the CPU, the result is {}.
    """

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
    """Return a decorator like `jax.jit`, where `static` names the static arguments.

    The decorated function must be called from Python, not from other compiled code. The compiler
    options apply to it alone, and JAX does not start until its first call. `style` selects the
    options: "serial" runs on one thread, "threaded" suits large single operations, and "tight"
    suits a loop of small steps that is written with the helpers in `vectors`.

    A positional argument that was prepared with `flatten` reaches the function as its original
    pytree. A call raises RuntimeError in a process that was forked after JAX started, where it
    would otherwise hang.
    """

    def decorate(function: Kernel) -> Kernel:
        @functools.wraps(function)
        def on_trees(*arguments: Any, **keywords: Any) -> Any:
            token = traced_style.set(style)
            try:
                trees = (a.tree if isinstance(a, Flat) else a for a in arguments)
                return function(*trees, **keywords)
            finally:
                traced_style.reset(token)

        @functools.cache
        def compiled() -> Callable[..., Any]:
            options = _compiler_options(style)
            return jax.jit(on_trees, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            check_fork()
            return compiled()(*arguments, **keywords)

        return call

    return decorate


def on_device(tree: Tree) -> Tree:
    """Copy a pytree to the device, with 32-bit floats and integers even if JAX uses 64 bits."""

    def to_32_bits(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype == np.float32 and not leaf.weak_type:
            return leaf  # It cannot change, so it needs no copy.
        leaf = np.asarray(leaf)
        return leaf.astype({"f": np.float32, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype))

    check_fork()
    return jax.device_put(jax.tree.map(to_32_bits, tree))
