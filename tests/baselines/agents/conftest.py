from pathlib import Path

import numpy as np
import pytest

from apic_baselines._agents.agent import Agent
from apic_baselines._agents.particle_network import ParticleNetwork, layer_shapes
from apic_baselines._agents.scales import measure_scales
from apic_gym import load_task


@pytest.fixture(scope="session")
def task():
    return load_task(Path(__file__).with_name("free.toml"))


@pytest.fixture
def agent(task):
    """An agent with random weights, large enough that every one of them matters."""
    rng, scales = np.random.default_rng(0), measure_scales(task)
    arrays = (rng.normal(0, 0.3, shape).astype(np.float32) for shape in layer_shapes(scales, 8))
    return Agent("sac", ParticleNetwork(*arrays), scales, 4.0, [(0, 2.0), (10, 1.0)])
