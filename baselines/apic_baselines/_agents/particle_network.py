"""The policy network of the aided learners: one small MLP, shared by all particles.

A learner is "aided" if it uses knowledge of the task, such as its goals, beyond what the env shows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from apic_baselines._agents.scales import Scales, count_features, features, on_driven


class ParticleNetwork(NamedTuple):
    """The weights of an MLP with two tanh layers, from a particle's features to its action.

    The first bias has a row for each particle, so that particles can learn different roles.
    """

    w1: Any
    b1: Any
    w2: Any
    b2: Any
    w3: Any
    b3: Any

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (N, d) of the positions that the network controls."""
        return len(self.b1), len(self.b3)


def layer_shapes(scales: Scales, width: int) -> ParticleNetwork:
    """Return the shape of each weight and bias, for hidden layers of `width` units."""
    n, d = scales.goals.shape
    return ParticleNetwork(
        (count_features(scales), width), (n, width), (width, width), (width,), (width, d), (d,)
    )


def new_network(scales: Scales, width: int, rng: np.random.Generator) -> ParticleNetwork:
    """Return random initial weights, with a last layer so small that actions start near zero.

    Weights have the standard deviation gain/√(inputs of the layer), and biases start at zero.
    """
    gains = ParticleNetwork(1.0, 0.0, 1.0, 0.0, 0.01, 0.0)
    return ParticleNetwork(
        *(
            (gain * rng.standard_normal(size) / size[0] ** 0.5).astype(np.float32)
            for gain, size in zip(gains, layer_shapes(scales, width), strict=True)
        )
    )


def forward(network: ParticleNetwork, inputs: Any, activation: Callable[[Any], Any]) -> Any:
    """Map features (B, N, inputs) to flat outputs (B, N·outputs), in NumPy, JAX or PyTorch.

    B is the size of the batch, and N the number of particles.
    """
    hidden = activation(inputs @ network.w1 + network.b1)
    hidden = activation(hidden.reshape(-1, hidden.shape[-1]) @ network.w2 + network.b2)
    return (hidden @ network.w3 + network.b3).reshape(len(inputs), -1)


def act(network: ParticleNetwork, scales: Scales, obs: Any, reach: float | None = None) -> Any:
    """Return the unclipped actions for a batch of observations, in NumPy or JAX.

    The network's output is in units of the typical control `scales.action`. If `reach` is given, a
    tanh bounds the output to ±reach such units.
    """
    xp = obs.__array_namespace__()
    output = on_driven(scales, forward(network, features(scales, obs), xp.tanh))
    return scales.action * (output if reach is None else reach * xp.tanh(output))
