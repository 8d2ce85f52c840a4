"""Reverse-mode derivatives of energies that are computed by a loop of unknown length.

JAX itself can differentiate such a loop only in forward mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Function = Callable[[Array, Array], Array]  # Takes a few parameters, and the positions.


def with_reverse_mode(energy: Function, gradient: Function) -> tuple[Function, Function]:
    """Return versions of `energy` and its `gradient` that support reverse-mode differentiation too.

    Use this if they contain a loop of unknown length, which JAX can differentiate only in forward
    mode. Both functions take a vector of parameters and the positions.

    With respect to the positions, the energy's derivative is taken from `gradient`. The gradient's
    derivative is a Hessian-vector product. The Hessian is symmetric, so reverse mode can reuse the
    forward-mode product. With respect to the few parameters, the whole Jacobian is computed in
    forward mode.
    """
    new_energy, new_gradient = jax.custom_jvp(energy), jax.custom_jvp(gradient)

    def hessian_times(v: Array, parameters: Array, x: Array) -> Array:
        return jax.jvp(lambda x: gradient(parameters, x), (x,), (v,))[1]

    def jvp_rule(
        function: Function, position_jvp: Callable[..., Array], inputs: Any, tangents: Any
    ) -> Any:
        """Return the value of `function(parameters, x)` and its derivative along `tangents`.

        `position_jvp` gives the part of that derivative that is due to the positions x. An input
        that is not being differentiated has a `SymbolicZero` tangent, and is skipped.
        """
        parameters, x = inputs
        parameter_tangent, x_tangent = tangents
        value = function(parameters, x)
        tangent = jnp.zeros_like(value)
        if not isinstance(x_tangent, SymbolicZero):
            tangent += position_jvp(x_tangent, parameters, x)
        if not isinstance(parameter_tangent, SymbolicZero):
            tangent += jax.jacfwd(function)(parameters, x) @ parameter_tangent
        return value, tangent

    def energy_jvp(v: Array, parameters: Array, x: Array) -> Array:
        return jnp.sum(new_gradient(parameters, x) * v)

    gradient_jvp = functools.partial(_symmetric_product.bind, product=hessian_times)
    new_energy.defjvp(functools.partial(jvp_rule, energy, energy_jvp), symbolic_zeros=True)
    new_gradient.defjvp(functools.partial(jvp_rule, gradient, gradient_jvp), symbolic_zeros=True)
    return new_energy, new_gradient


def _product(v: Array, *constants: Array, product: Callable[..., Array]) -> Array:
    return product(v, *constants)


def _transpose_rule(cotangent: Any, v: Any, *constants: Array, product: Any) -> list[Any]:
    result = _symmetric_product.bind(ad.instantiate_zeros(cotangent), *constants, product=product)
    return [result, *(None for _ in constants)]


def _batching_rule(inputs: Any, axes: Any, product: Any) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(inputs, axes, strict=True) if axis is not None)
    inputs = [batching.bdim_at_front(a, axis, size) for a, axis in zip(inputs, axes, strict=True)]
    return _symmetric_product.bind(*inputs, product=jax.vmap(product)), 0


def _jvp_rule(inputs: Any, tangents: Any, product: Any) -> Any:
    return jax.jvp(product, tuple(inputs), tuple(map(ad.instantiate_zeros, tangents)))


# A JAX primitive for a symmetric matrix times v, which `product` computes. Its transpose is the
# same product. JAX's own `linear_call` would serve, but it fails under `vmap`.
_symmetric_product = Primitive("symmetric_product")
_symmetric_product.def_impl(_product)
_symmetric_product.def_abstract_eval(lambda v, *constants, product: v)
mlir.register_lowering(_symmetric_product, mlir.lower_fun(_product, multiple_results=False))
ad.primitive_transposes[_symmetric_product] = _transpose_rule
ad.primitive_jvps[_symmetric_product] = _jvp_rule
batching.primitive_batchers[_symmetric_product] = _batching_rule
