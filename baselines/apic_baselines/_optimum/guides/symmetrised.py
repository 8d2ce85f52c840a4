"""Extend a guide that follows one route to all the images of that route under the symmetries."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from apic_baselines._optimum.guides.base import Guide, GuideInputs, sample, trial_batch_size
from apic_baselines._optimum.guides.symmetry import Symmetries
from apic_baselines._optimum.model import Model, zero_non_finite
from apic_gym._interface import Batch, ControlWithNoise

_COVARIANCE_BATCHES = 8  # So many batches of paths estimate their covariance to a few percent.


class Symmetrised(Guide):
    """A feedback law that chooses among the images of another one under G symmetries.

    At each step, a linear classifier picks the image whose paths are most likely to pass through
    the current positions, and that image gives the control. While several images are about equally
    likely, a correction shifts the control towards their average, so that the noise breaks the tie.

    Attributes:
        guide: the original guide.
        matrices, centre: the symmetries, as in `Symmetries`.
        discriminants: the classifier's weights for each step and image, (n, G, N·d). Their product
            with x − centre is the image's log-likelihood, up to a constant.
        controls: the original guide's mean control at each step, (n, N·d).
    """

    guide: Guide
    matrices: np.ndarray
    centre: np.ndarray
    discriminants: np.ndarray
    controls: np.ndarray

    def __call__(self, k: Array, inputs: GuideInputs) -> Batch:
        return self.steering(k, inputs).control

    def steering(self, k: Array, inputs: GuideInputs) -> ControlWithNoise:
        """Return the control and the log noise widths of the image that best explains each x."""
        shape, centre = inputs.x.shape, self.centre.reshape(*inputs.x.shape[:2], 1)
        scores = jnp.asarray(self.discriminants)[k] @ (inputs.x - centre).reshape(-1, shape[-1])
        likeliest = jax.nn.one_hot(scores.argmax(0), len(scores), dtype=scores.dtype, axis=0)
        matrix = jnp.einsum("gij,gb->ijb", self.matrices, likeliest)

        def multiply(matrix: Array, v: Batch) -> Batch:
            return jnp.sum(matrix * v.reshape(-1, shape[-1]), 1).reshape(shape)

        # Map the inputs into the original guide's frame, and map its outputs back.
        x, landing = (centre + multiply(matrix, at - centre) for at in (inputs.x, inputs.landing))
        transformed = GuideInputs(
            x, multiply(matrix, inputs.drift), landing, multiply(matrix, inputs.downhill)
        )
        control, log_widths = self.guide.steering(k, transformed)
        inverse = matrix.swapaxes(0, 1)
        mean_controls = jnp.einsum("gij,i->jg", self.matrices, jnp.asarray(self.controls)[k])
        # Where no image is clearly the likeliest, shift the control towards their weighted mean.
        correction = mean_controls @ (jax.nn.softmax(scores, 0) - likeliest)
        return ControlWithNoise(
            multiply(inverse, control) + correction.reshape(shape), multiply(inverse**2, log_widths)
        )


def symmetrise(
    model: Model, guide: Guide, symmetries: Symmetries | None, rng: np.random.Generator
) -> Guide:
    """Extend the feedback law `guide` to all its mirrored, rotated or permuted images.

    If `symmetries` is None, the guide is returned unchanged. Otherwise the result picks an image at
    each step, by Fisher's linear discriminant. The discriminant is fitted to sampled paths, and
    treats their positions at each step as Gaussian.
    """
    if symmetries is None:
        return guide
    task, (matrices, centre) = model.task, symmetries
    paths, controls, costs = sample(
        model, guide, model.starts(rng, _COVARIANCE_BATCHES * trial_batch_size(task)), rng
    )
    # Leave out the costliest paths, since outliers would inflate the covariance.
    is_typical = costs <= np.quantile(costs, 0.95, method="lower")
    x = zero_non_finite(paths[is_typical, :-1].astype(float)).swapaxes(0, 1) - centre
    mean = x.mean(1, keepdims=True)
    covariance = (x - mean).mT @ (x - mean) / x.shape[1]
    pooled = sum(matrix.T @ covariance @ matrix for matrix in matrices) / len(matrices)
    # Add the variance of one step's noise, or the covariance would be singular at a fixed start.
    pooled += 2 * task.diffusion * task.dt * model.mobility * np.eye(model.size)
    discriminants = np.einsum("ki,gij->kgj", np.linalg.solve(pooled, mean.mT)[..., 0], matrices)
    return Symmetrised(
        guide, matrices, centre, discriminants, zero_non_finite(controls[is_typical]).mean(0)
    )
