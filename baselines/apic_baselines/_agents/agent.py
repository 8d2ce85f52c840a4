"""A trained agent, and the file that holds it.

The file is a NumPy archive without pickle. Its entry `apic_agent` is a JSON header, and the others
are arrays. It gets the lowest format version that can hold the agent:

1. a `ParticleNetwork` with its `Scales`,
2. the same with periodic axes or undriven coordinates,
3. a `PlainNetwork`, whose layers the header lists under "network". The header may also
   describe a "critic",
4. the same with discrete actions,
5. the same for a task without feedback, with the shape (0, d).
"""

import dataclasses
import functools
import io
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from apic_baselines._agents.critic import Critic
from apic_baselines._agents.formats import check_version
from apic_baselines._agents.particle_network import ParticleNetwork, act, layer_shapes
from apic_baselines._agents.plain_network import PlainNetwork
from apic_baselines._agents.scales import Scales
from apic_gym._interface import ActionSet, checks, files, observations

FORMAT_VERSION = 5
HEADER = "apic_agent"

Curve = list[tuple[int, float]]


@dataclasses.dataclass(frozen=True, eq=False)
class Agent:
    """A trained policy. It needs only NumPy to act, whichever algorithm trained it.

    Attributes:
        algorithm: the name of the learner that trained it.
        scales: for a `ParticleNetwork`, the scales of its inputs and outputs.
        reach: the bound on its actions, in units of the typical control `scales.action`, or None.
        curve: the learning curve, as pairs of the steps trained so far and the mean episode cost.
        max_control: the `max_control` of the task that it was trained on. It is None for files
            saved by version 0.1.0.
        critic: its estimate of its own cost-to-go, if its learner keeps one.
    """

    algorithm: str
    network: ParticleNetwork | PlainNetwork
    scales: Scales | None = None
    reach: float | None = None
    curve: Curve = dataclasses.field(default_factory=list)
    max_control: float | None = None
    critic: Critic | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (N, d) of the positions that it sees. Without feedback, N is 0."""
        return self.network.shape

    @functools.cached_property
    def _action_set(self) -> ActionSet:
        width = self._outputs(np.zeros((1, observations.size(self.shape)), np.float32)).shape[1]
        is_discrete = isinstance(self.network, PlainNetwork) and self.network.is_discrete
        return ActionSet(1, width) if is_discrete else ActionSet(width)

    def _outputs(self, obs: np.ndarray) -> np.ndarray:
        if isinstance(self.network, PlainNetwork):
            return self.network.outputs(obs)
        assert self.scales
        return act(self.network, self.scales, obs, self.reach)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """Return the action for one observation or a batch, and None for the recurrent state."""
        size = observations.size(self.shape)
        shapes = (size,), (*np.shape(observation)[:1], size)
        obs = checks.finite_array("observation", observation, *shapes).astype(np.float32)
        rows = self._action_set.from_scores(self._outputs(np.atleast_2d(obs))).astype(np.float32)
        return self._action_set.from_rows(rows.reshape(*obs.shape[:-1], rows.shape[-1])), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to `path` as a NumPy archive without pickle. No suffix is added."""
        with files.atomic(path) as scratch:
            scratch.write_bytes(self.to_bytes())

    def files(self) -> dict[str, bytes]:
        """Return the contents of the files that `load_agent` needs, keyed by file name suffix."""
        return {".npz": self.to_bytes()}

    def to_bytes(self) -> bytes:
        """Return the contents of the file that `save` writes."""
        header: dict[str, Any] = {
            "format_version": 5 if not self.shape[0] else 4 if self._action_set.n_choices else 3,
            "algorithm": self.algorithm,
            "reach": self.reach,
            "curve": self.curve,
            "max_control": self.max_control,
        }
        arrays: dict[str, Any]
        if isinstance(self.network, PlainNetwork):
            header["network"], arrays = self.network.to_stored()
            if self.critic:
                header["critic"], critic_arrays = self.critic.to_stored()
                arrays |= critic_arrays
        else:
            assert self.scales
            scales = {name: a for name, a in self.scales._asdict().items() if a is not None}
            header["format_version"] = 2 if scales.keys() & Scales._field_defaults else 1
            arrays = self.network._asdict() | scales
        file = io.BytesIO()
        np.savez(file, **{HEADER: json.dumps(header)} | arrays)
        return file.getvalue()


def read_agent(path: str | os.PathLike[str]) -> Agent:
    """Read a file that `Agent.save` wrote, and check its format version and its arrays."""
    network: ParticleNetwork | PlainNetwork
    with np.load(path, allow_pickle=False) as file:
        header = json.loads(file[HEADER].item())
        check_version(header, FORMAT_VERSION)
        if "network" in header:
            network, scales = PlainNetwork.from_stored(header["network"], file), None
        else:
            network, scales = _read_particle_network(file)
        critic = Critic.from_stored(header["critic"], file) if "critic" in header else None
    curve = [(int(steps), float(cost)) for steps, cost in header["curve"]]
    reach, max_control = (
        None if value is None else float(value)
        for value in (header["reach"], header.get("max_control"))
    )
    return Agent(str(header["algorithm"]), network, scales, reach, curve, max_control, critic)


def _read_particle_network(file: Mapping[str, Any]) -> tuple[ParticleNetwork, Scales]:
    """Read a network and its scales, and check the shape of each array."""
    network = ParticleNetwork(*(file[name] for name in ParticleNetwork._fields))
    stored = (n for n in Scales._fields if n in file or n not in Scales._field_defaults)
    scales = Scales(**{name: file[name] for name in stored})
    checks.finite_array("goals", scales.goals, network.shape)
    # The expected shape of each field of `Scales`, in order.
    scale_shapes = network.shape, (), (), (), network.shape[1:], (np.size(scales.driven),)
    shapes = *layer_shapes(scales, len(network.b2)), *scale_shapes
    names = *ParticleNetwork._fields, *Scales._fields
    for name, array, shape in zip(names, (*network, *scales), shapes, strict=True):
        if array is not None:
            checks.finite_array(name, array, shape)
    if scales.driven is not None:
        checks.indices_in_range(
            "driven", checks.indices("driven", scales.driven), scales.goals.size
        )
    return network, scales
