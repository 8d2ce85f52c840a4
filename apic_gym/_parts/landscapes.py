"""Static landscapes: potentials that act on each particle independently of the others."""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from apic_gym._core import checks
from apic_gym._core.part import Part, PartContext
from apic_gym._core.traits import Landmarks, Traits
from apic_gym._core.types import Batch, Positions, Scalar
from apic_gym._parts.box_aware import BoxAwarePart, check_cutoff, check_not_periodic
from apic_gym._parts.radial import radial_curvatures, radial_gradients
from apic_gym._xla.precision import fresh_copy


class _Mixture(BoxAwarePart):
    """The base class of radial wells and hills: Σ_i Σ_m strength_m · profile(|x_i − c_m|²)."""

    centres: np.ndarray

    @abc.abstractmethod
    def _strengths(self) -> np.ndarray:
        """Return the factor of the profile: one number, or one for each centre."""

    @abc.abstractmethod
    def _profile(self, r2: Array) -> Array:
        """Return the shape of one well or hill at the squared distances `r2` from its centre."""

    @abc.abstractmethod
    def _slope(self, r2: Array) -> Array:
        """Return 2·d(profile)/d(r²), which gives the gradient when multiplied by the offset."""

    @abc.abstractmethod
    def _width(self) -> float:
        """Return the standard deviation of a Gaussian with the profile's curvature at r = 0."""

    def __call__(self, x: Positions) -> Scalar:
        r2 = jnp.sum(self._space.nearest(x[:, None] - fresh_copy(self.centres), -1) ** 2, -1)
        return jnp.sum(self._strengths() * self._profile(jnp.asarray(r2)))

    def _gradients(self, x: Batch) -> Batch:
        strengths = jnp.broadcast_to(self._strengths(), len(self.centres))
        centres = jnp.asarray(self.centres[..., None])
        return radial_gradients(x, centres, strengths, self._slope, self._space)

    def _hessian_products(self, x: Batch, v: Batch) -> Batch:
        strengths = jnp.broadcast_to(self._strengths(), len(self.centres))
        offsets = self._space.nearest(x - self.centres[:, None, :, None])
        return radial_curvatures(offsets, v, strengths, self._slope)

    def traits(self) -> Traits:
        return Traits(math.inf if np.any(self._strengths()) else 0, landscape=True, sparse=True)

    def landmarks(self, near: np.ndarray) -> Landmarks:
        return Landmarks(self.centres, self._strengths(), np.array(self._width()))

    def _check(self, setting: PartContext) -> None:
        if self.centres.shape[1] != setting.shape[1]:
            raise ValueError(
                f"the centres of {type(self).__name__} have {self.centres.shape[1]} coordinates, "
                f"but the particles have {setting.shape[1]}"
            )

    def _checked_per_centre(self, name: str, value: ArrayLike) -> np.ndarray:
        """Validate an argument that must be one number, or one number for each centre."""
        value = checks.array(name, value, (0, 1))
        if value.shape not in ((), self.centres.shape[:1]):
            raise ValueError(
                f"{name} has {len(value)} entries for {len(self.centres)} centres: "
                "give one number, or one for each centre"
            )
        return value


class GaussianMixture(_Mixture):
    """Gaussian wells and hills: Σ_i Σ_m ν_m/√(2πσ²) · exp(−|x_i − c_m|²/2σ²).

    The sums run over particles i and centres m. As in the APIC paper, the normalisation is that of
    a one-dimensional Gaussian, whatever the number of dimensions.

    Args:
        centres: c, of shape (M, d).
        amplitude: ν, one number or one for each centre. Negative values make wells.
        variance: σ².
    """

    name = "gaussian-mixture"

    amplitude: np.ndarray
    variance: float

    def __init__(self, centres: ArrayLike, amplitude: ArrayLike, variance: float) -> None:
        self.centres = checks.array("centres", centres, (2,))
        self.amplitude = self._checked_per_centre("amplitude", amplitude)
        self.variance = checks.number("variance", variance, "positive")

    def _strengths(self) -> np.ndarray:
        return self.amplitude / (2 * np.pi * self.variance) ** 0.5

    def _profile(self, r2: Array) -> Array:
        return jnp.exp(r2 * (-0.5 / self.variance))

    def _slope(self, r2: Array) -> Array:
        return self._profile(r2) * (-1 / self.variance)

    def _width(self) -> float:
        return self.variance**0.5


class Bumps(_Mixture):
    """Bumps of finite radius with a continuous Hessian: Σ_i Σ_m h_m · max(1 − |x_i − c_m|²/r², 0)³.

    Args:
        centres: c, of shape (M, d).
        height: h (η_i in the APIC paper), one number or one for each centre.
        radius: r (d₀ in the APIC paper).
    """

    name = "bumps"

    height: np.ndarray
    radius: float

    def __init__(self, centres: ArrayLike, height: ArrayLike, radius: float) -> None:
        self.centres = checks.array("centres", centres, (2,))
        self.height = self._checked_per_centre("height", height)
        self.radius = checks.number("radius", radius, "positive")

    def _strengths(self) -> np.ndarray:
        return fresh_copy(self.height)

    def _profile(self, r2: Array) -> Array:
        return jnp.maximum(1 - r2 / self.radius**2, 0) ** 3

    def _slope(self, r2: Array) -> Array:
        scale = 1 / self.radius**2
        return -6 * scale * jnp.maximum(1 - r2 * scale, 0) ** 2

    def _width(self) -> float:
        return self.radius / 6**0.5

    def _check(self, setting: PartContext) -> None:
        super()._check(setting)
        check_cutoff("radius of Bumps", self.radius, setting)


class DoubleWell(BoxAwarePart):
    """A double well on every coordinate x: h · Σ (x²/w² − 1)².

    The wells lie at ±w, with a barrier of height h between them.

    Args:
        height: h, one number or one for each axis. An axis with 0 is flat.
        half_width: w.
    """

    name = "double-well"
    _controllable: ClassVar = {"height": "number", "half_width": "number"}

    height: np.ndarray
    half_width: float

    def __init__(self, height: ArrayLike = 1.0, half_width: float = 1.0) -> None:
        self.height = checks.array("height", height, (0, 1))
        self.half_width = checks.number("half_width", half_width, "positive")

    def __call__(self, x: Positions) -> Scalar:
        scaled = self._space.nearest(x, -1) / self.half_width
        return jnp.sum(fresh_copy(self.height) * (scaled**2 - 1) ** 2)

    def traits(self) -> Traits:
        return Traits(math.inf if np.any(self.height) else 0, landscape=True, sparse=True)

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("the height of DoubleWell", self.height, setting.shape)


class Sigmoid(Part):
    """A smooth step from 0 to 1 across a plane: Σ_i 1/(1 + exp((h − n·x_i)/w)).

    As a terminal cost, it counts the particles that end on the side to which n points.

    Args:
        normal: n.
        offset: h.
        width: w.
    """

    name = "sigmoid"

    normal: np.ndarray
    offset: float
    width: float

    def __init__(self, normal: ArrayLike, offset: float, width: float) -> None:
        self.normal = checks.array("normal", normal, (0, 1))
        self.offset = checks.number("offset", offset)
        self.width = checks.number("width", width, "positive")

    def __call__(self, x: Positions) -> Scalar:
        heights = jnp.sum(x * fresh_copy(self.normal), -1)
        return jnp.sum(jax.nn.sigmoid((heights - self.offset) / self.width))

    def traits(self) -> Traits:
        return Traits(math.inf, landscape=True, sparse=True)

    def _check(self, setting: PartContext) -> None:
        checks.point_shape("the normal of Sigmoid", self.normal, setting.shape)
        check_not_periodic("Sigmoid", self.normal, setting)


class Constant(Part):
    """A term that does not depend on the positions. As a running cost, it penalises elapsed time.

    Args:
        value: the value of the term.
    """

    name = "constant"

    value: float

    def __init__(self, value: float = 1.0) -> None:
        self.value = checks.number("value", value)

    def __call__(self, x: Positions) -> Scalar:
        return jnp.asarray(self.value, jnp.result_type(x, float))

    def traits(self) -> Traits:
        return Traits(0, interaction=True, sparse=True)
