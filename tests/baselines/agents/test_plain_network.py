"""A stored agent can hold any feed-forward network."""

import json

import numpy as np
import pytest
import torch
from torch import nn

from apic_baselines import load_agent
from apic_baselines._agents.agent import Agent
from apic_baselines._agents.plain_network import Layer, PlainNetwork


@pytest.fixture
def saved(tmp_path):
    """A PyTorch network for the test task, and the file of an agent with the same weights."""
    torch.manual_seed(0)
    first, norm, second, last = nn.Linear(5, 7), nn.LayerNorm(7), nn.Linear(7, 6), nn.Linear(6, 4)
    nn.init.normal_(norm.weight)
    nn.init.normal_(norm.bias)

    def layer(kind, module):
        return Layer(kind, (module.weight.detach().numpy().T, module.bias.detach().numpy()))

    layers = layer("dense", first), layer("layer_norm", norm), Layer("silu")
    layers += layer("dense", second), Layer("relu"), layer("dense", last), Layer("tanh")
    Agent("mine", PlainNetwork(layers, (2, 2)), curve=[(1, 2.0)]).save(tmp_path / "agent.npz")
    model = nn.Sequential(first, norm, nn.SiLU(), second, nn.ReLU(), last, nn.Tanh())
    return model, tmp_path / "agent.npz"


def test_a_stored_network_acts_as_it_does_in_pytorch(saved, task):
    model, file = saved
    agent, obs = load_agent(file, task), torch.randn(9, 5)
    np.testing.assert_allclose(agent.predict(obs.numpy())[0], model(obs).detach(), atol=1e-6)
    assert (agent.algorithm, agent.shape, agent.curve) == ("mine", (2, 2), [(1, 2.0)])
    with pytest.raises(ValueError, match=r"actions of shape \(4,\), but the task has \(2,\)"):
        load_agent(file, task.replace(driven=[True, False]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"layer3_0": np.zeros((3, 6))}, "layers do not fit together"),
        ({"layer0_1": np.full(7, np.nan)}, "layer0_1"),
        ({"kind": "attention"}, "kind 'attention': upgrade"),
    ],
)
def test_a_damaged_network_is_refused(saved, change, cause):
    _, file = saved
    arrays = dict(np.load(file)) | change
    header = json.loads(arrays["apic_agent"].item())
    header["network"]["layers"][2]["kind"] = arrays.pop("kind", "silu")
    np.savez(file, **arrays | {"apic_agent": json.dumps(header)})
    with pytest.raises(ValueError, match=cause):
        load_agent(file)
