"""A guide that takes all the routes to which the task's symmetries carry another guide's."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.guides.base import Guide, Situation, sample, trial_width
from apic_baselines._optimum.guides.symmetry import Symmetries
from apic_baselines._optimum.model import Model, finite
from apic_gym._interface import Batch, Steering

_BATCHES = 8  # Of paths, which tell their covariance to a few percent.


class Symmetrised(Guide):
    """Follows the image of `guide` whose paths the positions are likeliest to be among.

    While that is still open, it pushes as the images do on average, and lets the noise decide.

    Attributes:
        matrices, centre: the symmetries.
        discriminants: for each step and image, (n, G, N·d). Their product with x − centre is the
            logarithm of the image's likelihood, up to a constant.
        controls: the guide's mean at each step, (n, N·d).
    """

    guide: Guide
    matrices: np.ndarray
    centre: np.ndarray
    discriminants: np.ndarray
    controls: np.ndarray

    def __call__(self, k: Array, seen: Situation) -> Batch:
        return self.steering(k, seen).control

    def steering(self, k: Array, seen: Situation) -> Steering:
        shape, centre = seen.x.shape, self.centre.reshape(*seen.x.shape[:2], 1)
        scores = jnp.asarray(self.discriminants)[k] @ (seen.x - centre).reshape(-1, shape[-1])
        likeliest = jax.nn.one_hot(scores.argmax(0), len(scores), dtype=scores.dtype, axis=0)
        matrix = jnp.einsum("gij,gb->ijb", self.matrices, likeliest)

        def times(matrix: Array, v: Batch) -> Batch:
            return jnp.sum(matrix * v.reshape(-1, shape[-1]), 1).reshape(shape)

        x, landing = (centre + times(matrix, at - centre) for at in (seen.x, seen.landing))
        turned = Situation(x, times(matrix, seen.drift), landing, times(matrix, seen.downhill))
        (control, log_widths), back = self.guide.steering(k, turned), matrix.swapaxes(0, 1)
        means = jnp.einsum("gij,i->jg", self.matrices, jnp.asarray(self.controls)[k])
        undecided = means @ (jax.nn.softmax(scores, 0) - likeliest)
        return Steering(times(back, control) + undecided.reshape(shape), times(back**2, log_widths))


def symmetrised(
    model: Model, guide: Guide, symmetries: Symmetries | None, rng: np.random.Generator
) -> Guide:
    """Tell the images apart by Fisher's discriminant, as if each step's paths were Gaussian."""
    if symmetries is None:
        return guide
    task, (matrices, centre) = model.task, symmetries
    paths, controls, costs = sample(
        model, guide, model.starts(rng, _BATCHES * trial_width(task)), rng
    )
    usual = costs <= np.quantile(costs, 0.95, method="lower")  # Strays would blur the covariance.
    x = finite(paths[usual, :-1].astype(float)).swapaxes(0, 1) - centre
    mean = x.mean(1, keepdims=True)
    covariance = (x - mean).mT @ (x - mean) / x.shape[1]
    pooled = sum(matrix.T @ covariance @ matrix for matrix in matrices) / len(matrices)
    # A step's noise keeps it regular at a fixed start.
    pooled += 2 * task.diffusion * task.dt * model.mobility * np.eye(model.size)
    discriminants = np.einsum("ki,gij->kgj", np.linalg.solve(pooled, mean.mT)[..., 0], matrices)
    return Symmetrised(guide, matrices, centre, discriminants, finite(controls[usual]).mean(0))
