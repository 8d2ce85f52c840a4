"""Reverse derivatives through loops of unknown length, which JAX can only differentiate forward."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Function = Callable[[Array, Array], Array]  # Of a few numbers, and of positions.


def differentiable(energy: Function, gradient: Function) -> tuple[Function, Function]:
    """The two functions, with derivatives in both modes.

    The energy's is its gradient. The gradient's is the Hessian, which is its own transpose.
    """
    new_energy, new_gradient = jax.custom_jvp(energy), jax.custom_jvp(gradient)

    def hessian_times(v: Array, numbers: Array, x: Array) -> Array:
        return jax.jvp(lambda x: gradient(numbers, x), (x,), (v,))[1]

    def rule(function: Function, along: Callable[..., Array], inputs: Any, changes: Any) -> Any:
        (numbers, x), (by_numbers, by_x) = inputs, changes
        value = function(numbers, x)
        change = jnp.zeros_like(value)
        if not isinstance(by_x, SymbolicZero):
            change += along(by_x, numbers, x)
        if not isinstance(by_numbers, SymbolicZero):
            change += jax.jacfwd(function)(numbers, x) @ by_numbers
        return value, change

    def slope(v: Array, numbers: Array, x: Array) -> Array:
        return jnp.sum(new_gradient(numbers, x) * v)

    bend = functools.partial(_symmetric.bind, product=hessian_times)
    new_energy.defjvp(functools.partial(rule, energy, slope), symbolic_zeros=True)
    new_gradient.defjvp(functools.partial(rule, gradient, bend), symbolic_zeros=True)
    return new_energy, new_gradient


def _product(v: Array, *constants: Array, product: Callable[..., Array]) -> Array:
    return product(v, *constants)


def _transposed(cotangent: Any, v: Any, *constants: Array, product: Any) -> list[Any]:
    result = _symmetric.bind(ad.instantiate_zeros(cotangent), *constants, product=product)
    return [result, *(None for _ in constants)]


def _batched(inputs: Any, axes: Any, product: Any) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(inputs, axes, strict=True) if axis is not None)
    inputs = [batching.bdim_at_front(a, axis, size) for a, axis in zip(inputs, axes, strict=True)]
    return _symmetric.bind(*inputs, product=jax.vmap(product)), 0


def _forward(inputs: Any, changes: Any, product: Any) -> Any:
    return jax.jvp(product, tuple(inputs), tuple(map(ad.instantiate_zeros, changes)))


# A symmetric matrix times v. JAX's own `linear_call` would do, but it fails under `vmap`.
_symmetric = Primitive("symmetric_product")
_symmetric.def_impl(_product)
_symmetric.def_abstract_eval(lambda v, *constants, product: v)
mlir.register_lowering(_symmetric, mlir.lower_fun(_product, multiple_results=False))
ad.primitive_transposes[_symmetric] = _transposed
ad.primitive_jvps[_symmetric] = _forward
batching.primitive_batchers[_symmetric] = _batched
