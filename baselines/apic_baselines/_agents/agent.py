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
    """A trained policy. It acts with NumPy alone, whatever trained it.

    Attributes:
        algorithm: its name in `ALGORITHMS`.
        reach: the bound on its actions, if it has one: see `network.act`.
        curve: pairs of the steps trained so far and the mean cost of an episode at that time.
        max_control: that of the task that it was trained on. Files of 0.1.0 do not say.
    """

    algorithm: str
    network: Network
    scales: Scales
    reach: float | None = None
    curve: Curve = dataclasses.field(default_factory=list)
    max_control: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The (N, d) that it steers."""
        return len(self.network.b1), len(self.network.b3)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for one observation or a batch, and None, as Stable-Baselines3 returns."""
        size = self.shape[0] * self.shape[1] + 1
        shapes = (size,), (*np.shape(observation)[:1], size)
        obs = checks.shaped("observation", observation, *shapes).astype(np.float32)
        action = np.clip(act(self.network, self.scales, np.atleast_2d(obs), self.reach), -1, 1)
        return action.reshape(*obs.shape[:-1], action.shape[-1]).astype(np.float32), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NumPy archive, without pickle, under exactly this name."""
        with atomic(path) as scratch:
            scratch.write_bytes(self.to_bytes())

    def to_bytes(self) -> bytes:
        """The contents of the agent's file."""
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
    """Undo `Agent.save`."""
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
    sizes = agent.shape, (), (), (), agent.shape[1:], (np.size(scales.driven),)
    shapes = *layer_shapes(scales, len(network.b2)), *sizes
    names = *Network._fields, *Scales._fields
    for name, array, shape in zip(names, (*network, *scales), shapes, strict=True):
        if array is not None:
            checks.shaped(name, array, shape)
    if scales.driven is not None:
        checks.among("driven", checks.indices("driven", scales.driven), scales.goals.size)
    return agent
