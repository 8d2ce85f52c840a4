import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apic_baselines._agents.scales import measure_scales
from apic_baselines._agents.training_env import TrainingEnv


@given(decisions=st.integers(1, 10), seed=st.integers(0, 1000))
def test_shaping_changes_the_return_by_a_constant_of_the_start(task, decisions, seed):
    env = TrainingEnv(task, measure_scales(task), 3, decisions, 4.0, 0.2)
    env.seed(seed)
    env.reset()
    rng = np.random.default_rng(seed)
    for _ in range(2):  # The second episode follows an automatic reset.
        total = 0
        for i in range(decisions):
            _, rewards, ended, infos = env.step(rng.uniform(-1, 1, (3, 4)))
            total += rewards * env.reward_unit
            assert (ended == (i == decisions - 1)).all()
        costs = np.array([info["cost"] for info in infos])
        # Φ(start) = Ψ(start)·γ/(γ + aT).
        assert total + costs == pytest.approx(10 / 9, abs=1e-3)
