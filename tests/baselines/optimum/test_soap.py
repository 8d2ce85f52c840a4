"""The SOAP optimiser, against Optax's Adam and against closed forms."""

import jax
import numpy as np
import optax

from apic_baselines._optimum.learning import soap

descend = jax.jit(soap.update_direction)
realigned = jax.jit(soap.update_eigenbases)

# Directions are of order 1. In single precision, the bias correction 1 − 0.99 is right to 6e-6.
TOLERANCE = 1e-5


def test_soap_is_adam_until_its_eigenvectors_are_updated():
    gradients = np.random.default_rng(0).normal(size=(5, 3, 3)).astype(np.float32)
    adam = optax.scale_by_adam(b1=0.9, b2=0.99, eps=1e-12)
    adam_update, adam_state = jax.jit(adam.update), adam.init(gradients[0])
    moments = soap.initial_moments(gradients[0])
    for count, gradient in enumerate(gradients, 1):
        direction, moments = descend(gradient, moments, float(count))
        expected, adam_state = adam_update(gradient, adam_state)
        np.testing.assert_allclose(direction, expected, atol=TOLERANCE)


def test_in_its_eigenbasis_an_ill_conditioned_gradient_has_all_singular_values_set_to_one():
    # For G = U·S·Vᵀ, the eigenbases are U and V, Adam turns S into 1, and the direction is U·Vᵀ.
    rng = np.random.default_rng(0)
    u, v = np.linalg.qr(rng.normal(size=(2, 3, 3))).Q
    gradient = (u * [10.0, 1.0, 0.1] @ v.T).astype(np.float32)
    initial = soap.initial_moments(gradient)
    _, moments = descend(gradient, initial, 1.0)
    aligned = initial._replace(bases=realigned(moments).bases)
    direction, _ = descend(gradient, aligned, 1.0)
    # Off the diagonal, Adam scales the rounding errors up to ±1, so only the diagonal is defined.
    np.testing.assert_allclose(np.diag(u.T @ np.asarray(direction) @ v), 1, atol=TOLERANCE)


def test_a_long_axis_is_not_rotated_and_its_small_gradients_take_small_steps():
    gradient = np.ones((257, 1), np.float32)
    gradient[0] = 1e-3
    moments = soap.initial_moments(gradient)
    assert moments.bases[0] is None
    direction, _ = descend(gradient, moments, 1.0)
    # Adam's first direction would be 1 for every entry.
    expected = gradient / np.sqrt(gradient**2 + 0.1 * np.mean(gradient**2))
    np.testing.assert_allclose(direction, expected, rtol=TOLERANCE)
