"""A trained agent, and the file that holds it."""

import dataclasses
import io
import json
import os
from typing import Any

import numpy as np

from apic_baselines._agents.formats import check_version
from apic_baselines._agents.network import Network, act, layer_shapes
from apic_baselines._agents.scales import Scales
from apic_gym._interface.support import atomic, checks

FORMAT_VERSION = 2  # An agent with neither periods nor undriven coordinates is stored as 1.
HEADER = "apic_agent"

Curve = list[tuple[int, float]]


@dataclasses.dataclass(frozen=True, eq=False)
class Agent:
    """A trained policy. It needs only NumPy to act, whichever algorithm trained it.

    Attributes:
        algorithm: the name of the algorithm that trained it, one of `ALGORITHMS`.
        reach: the bound on its actions, in units of the typical control `scales.action`, or None.
        curve: the learning curve, as pairs of the steps trained so far and the mean episode cost.
        max_control: the `max_control` of the task that it was trained on. It is None for files
            saved by version 0.1.0.
    """

    algorithm: str
    network: Network
    scales: Scales
    reach: float | None = None
    curve: Curve = dataclasses.field(default_factory=list)
    max_control: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (N, d) of the positions that it controls: N particles in d dimensions."""
        return len(self.network.b1), len(self.network.b3)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """Return the action for one observation or a batch, and None for the recurrent state."""
        size = self.shape[0] * self.shape[1] + 1
        shapes = (size,), (*np.shape(observation)[:1], size)
        obs = checks.shaped("observation", observation, *shapes).astype(np.float32)
        action = np.clip(act(self.network, self.scales, np.atleast_2d(obs), self.reach), -1, 1)
        return action.reshape(*obs.shape[:-1], action.shape[-1]).astype(np.float32), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to `path` as a NumPy archive without pickle. No suffix is added."""
        with atomic(path) as scratch:
            scratch.write_bytes(self.to_bytes())

    def to_bytes(self) -> bytes:
        """Return the contents of the file that `save` writes."""
        scales = {name: a for name, a in self.scales._asdict().items() if a is not None}
        header = {
            "format_version": FORMAT_VERSION if scales.keys() & Scales._field_defaults else 1,
            "algorithm": self.algorithm,
            "reach": self.reach,
            "curve": self.curve,
            "max_control": self.max_control,
        }
        arrays = {HEADER: json.dumps(header), **self.network._asdict(), **scales}
        file = io.BytesIO()
        np.savez(file, **arrays)
        return file.getvalue()


def read_agent(path: str | os.PathLike[str]) -> Agent:
    """Read a file that `Agent.save` wrote, and check its format version and its arrays."""
    with np.load(path, allow_pickle=False) as file:
        header = json.loads(file[HEADER].item())
        check_version(header, FORMAT_VERSION)
        network = Network(*(file[name] for name in Network._fields))
        stored = (n for n in Scales._fields if n in file or n not in Scales._field_defaults)
        scales = Scales(**{name: file[name] for name in stored})
    curve = [(int(steps), float(cost)) for steps, cost in header["curve"]]
    reach, max_control = (
        None if value is None else float(value)
        for value in (header["reach"], header.get("max_control"))
    )
    agent = Agent(str(header["algorithm"]), network, scales, reach, curve, max_control)
    checks.shaped("goals", scales.goals, agent.shape)
    # The expected shape of each field of `Scales`, in order.
    scale_shapes = agent.shape, (), (), (), agent.shape[1:], (np.size(scales.driven),)
    shapes = *layer_shapes(scales, len(network.b2)), *scale_shapes
    names = *Network._fields, *Scales._fields
    for name, array, shape in zip(names, (*network, *scales), shapes, strict=True):
        if array is not None:
            checks.shaped(name, array, shape)
    if scales.driven is not None:
        checks.among("driven", checks.indices("driven", scales.driven), scales.goals.size)
    return agent
