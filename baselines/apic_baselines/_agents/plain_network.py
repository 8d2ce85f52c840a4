"""Any feed-forward network from an observation to an action, as plain arrays."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from apic_gym import Task
from apic_gym._interface import TaskInfo, checks, observations

_LAYER_NORM_EPSILON = 1e-5  # PyTorch's default.


def _layer_norm(xp: Any, x: Any, scale: Any, shift: Any) -> Any:
    centred = x - x.mean(-1, keepdims=True)
    variance = (centred**2).mean(-1, keepdims=True)
    return centred / xp.sqrt(variance + _LAYER_NORM_EPSILON) * scale + shift


def _angles(xp: Any, x: Any, frequencies: Any) -> Any:
    """Replace each entry whose frequency is not 0 by a sine, and append the cosines."""
    is_angle, angles = frequencies != 0, frequencies * x
    return xp.concat([xp.where(is_angle, xp.sin(angles), x), is_angle * xp.cos(angles)], axis=-1)


# Each kind of layer, as a function of the array module, the inputs (B, features) and its arrays.
_KINDS: dict[str, Callable[..., Any]] = {
    "dense": lambda xp, x, weights, bias: x @ weights + bias,
    "affine": lambda xp, x, scale, shift: x * scale + shift,
    "layer_norm": _layer_norm,
    "angles": _angles,
    "clip": lambda xp, x, low, high: xp.minimum(xp.maximum(x, low), high),
    "tanh": lambda xp, x: xp.tanh(x),
    "sinh": lambda xp, x: xp.sinh(x),
    "relu": lambda xp, x: xp.maximum(x, 0),
    "silu": lambda xp, x: x * (1 + xp.tanh(x / 2)) / 2,
}


class Layer(NamedTuple):
    """One layer: the name of its kind, and the arrays that this kind takes."""

    kind: str
    arrays: tuple[Any, ...] = ()


def apply_layers(layers: Sequence[Layer], x: Any) -> Any:
    """Pass a batch (B, features) through the layers, in NumPy or in JAX."""
    for kind, arrays in layers:
        x = _KINDS[kind](x.__array_namespace__(), x, *arrays)
    return x


def copied_layers(layers: Iterable[Layer]) -> tuple[Layer, ...]:
    """Return the layers with their own copies of the arrays, in NumPy and in single precision."""
    return tuple(
        Layer(kind, tuple(np.array(array, np.float32) for array in arrays))
        for kind, arrays in layers
    )


def layers_to_stored(layers: Sequence[Layer], prefix: str) -> tuple[list[Any], dict[str, Any]]:
    """Return the layers' description for a file's header, and their arrays by name."""
    arrays = {
        f"{prefix}{i}_{j}": np.asarray(array, np.float32)
        for i, layer in enumerate(layers)
        for j, array in enumerate(layer.arrays)
    }
    return [{"kind": kind, "arrays": len(own)} for kind, own in layers], arrays


def layers_from_stored(entries: Any, file: Mapping[str, Any], prefix: str) -> tuple[Layer, ...]:
    """Rebuild layers from the results of `layers_to_stored`."""
    layers = []
    for i, entry in enumerate(entries):
        if entry["kind"] not in _KINDS:
            raise ValueError(f"it has a layer of kind {entry['kind']!r}: upgrade apic-gym")
        names = [f"{prefix}{i}_{j}" for j in range(entry["arrays"])]
        arrays = (checks.finite_array(name, file[name], file[name].shape) for name in names)
        layers.append(Layer(entry["kind"], tuple(arrays)))
    return tuple(layers)


class PlainNetwork(NamedTuple):
    """A sequence of layers from the whole observation to the action.

    Attributes:
        shape: the shape (N, d) of the positions that it observes. Without feedback, N is 0.
        is_discrete: whether the outputs are scores, of which the largest selects a discrete action.
    """

    layers: tuple[Layer, ...]
    shape: tuple[int, int]
    is_discrete: bool = False

    @classmethod
    def from_layers(cls, layers: Iterable[Layer], task: Task) -> "PlainNetwork":
        """Build a task's network, with its own copy of the layers' arrays in single precision."""
        is_discrete = bool(TaskInfo(task).action_set.n_choices)
        return cls(copied_layers(layers), observations.visible_shape(task), is_discrete)

    def outputs(self, obs: np.ndarray) -> np.ndarray:
        """Return the unclipped actions for a batch of observations."""
        return apply_layers(self.layers, obs)

    def to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the network's description for a file's header, and its arrays by name."""
        layers, arrays = layers_to_stored(self.layers, "layer")
        kind = {"is_discrete": True} if self.is_discrete else {}
        return {"shape": list(self.shape), "layers": layers, **kind}, arrays

    @classmethod
    def from_stored(cls, header: Mapping[str, Any], file: Mapping[str, Any]) -> "PlainNetwork":
        """Rebuild a network from the results of `to_stored`, and check that its layers fit."""
        n_particles, dimension = (checks.count("shape", size, 0) for size in header["shape"])
        layers = layers_from_stored(header["layers"], file, "layer")
        network = cls(layers, (n_particles, dimension), bool(header.get("is_discrete")))
        try:
            result = network.outputs(np.zeros((2, observations.size(network.shape)), np.float32))
        except (TypeError, ValueError) as error:
            raise ValueError(f"its layers do not fit together: {error}") from None
        if result.ndim != 2 or len(result) != 2:
            raise ValueError("its layers do not give one action for each observation")
        return network
