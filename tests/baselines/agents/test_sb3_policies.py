import numpy as np
import pytest
import torch

from apic_baselines._agents import sb3_policies
from apic_baselines._agents.agent import Agent
from apic_baselines._agents.aided_sb3 import common_options
from apic_baselines._agents.learners import ppo, sac, td3
from apic_baselines._agents.scales import features, measure_scales
from apic_baselines._agents.training_env import TrainingEnv


@pytest.mark.parametrize("learner", [ppo, sac, td3])
def test_the_exported_network_acts_as_the_torch_policy_does(task, learner):
    settings, scales = learner.SETTINGS, measure_scales(task)
    env = TrainingEnv(task, scales, 2, 5, settings.reach, settings.reward_scale)
    model = learner.build_model(env, 10, **common_options(settings, seed=0))
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.2)
    obs = np.random.default_rng(0).uniform(0, 1, (7, 5)).astype(np.float32)
    env.step_async(model.predict(features(scales, obs), deterministic=True)[0])

    agent = Agent("any", sb3_policies.export(model.policy), scales, settings.reach)
    np.testing.assert_allclose(agent.predict(obs)[0], np.clip(env._actions, -1, 1), atol=1e-5)
