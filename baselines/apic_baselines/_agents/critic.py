"""The critic of a compiled learner, as plain arrays that an agent's file can hold."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from apic_baselines._agents.plain_network import (
    Layer,
    apply_layers,
    layers_from_stored,
    layers_to_stored,
)
from apic_gym._interface import checks, observations


class Critic(NamedTuple):
    """A network that predicts an agent's undiscounted cost-to-go, in the task's own units.

    Attributes:
        inputs: the layers that turn observations into the network's inputs.
        head: the layers that follow, which give one output.
        action_unit: if the network also reads the action, the unit in which it does. Otherwise 0.
        scaling: rows of the elapsed fraction of the horizon, and of the offset and the factor that
            turn an output into a cost at that time. Other times are interpolated.
    """

    inputs: tuple[Layer, ...]
    head: tuple[Layer, ...]
    action_unit: float
    scaling: np.ndarray

    def cost_to_go(self, obs: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return the predictions for observations (P, size), and the agent's actions at them."""
        inputs = apply_layers(self.inputs, obs)
        if self.action_unit:
            inputs = with_actions(inputs, actions / self.action_unit)
        times, *columns = self.scaling.T
        offset, factor = (np.interp(observations.progress(obs), times, each) for each in columns)
        return offset + factor * apply_layers(self.head, inputs)[:, 0]

    def to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the critic's description for a file's header, and its arrays by name."""
        inputs, input_arrays = layers_to_stored(self.inputs, "critic_input")
        head, head_arrays = layers_to_stored(self.head, "critic_layer")
        header = {"inputs": inputs, "head": head, "action_unit": float(self.action_unit)}
        return header, input_arrays | head_arrays | {"critic_scaling": self.scaling}

    @classmethod
    def from_stored(cls, header: Mapping[str, Any], file: Mapping[str, Any]) -> "Critic":
        """Rebuild a critic from the results of `to_stored`."""
        scaling = file["critic_scaling"]
        return cls(
            layers_from_stored(header["inputs"], file, "critic_input"),
            layers_from_stored(header["head"], file, "critic_layer"),
            float(header["action_unit"]),
            checks.finite_array("critic_scaling", scaling, (len(scaling), 3)),
        )


def with_actions(inputs: Any, actions: Any) -> Any:
    """Append actions and their mean square to a critic's inputs, in NumPy or in JAX."""
    xp = inputs.__array_namespace__()
    return xp.concat([inputs, actions, xp.mean(actions**2, axis=-1, keepdims=True)], axis=-1)
