"""One PPO policy for all particles, through PettingZoo and SuperSuit, scored under both views.

Needs the rl and multi-agent extras, and `pip install supersuit`.
"""

import gymnasium as gym
import numpy as np
import supersuit
from pettingzoo.utils import BaseParallelWrapper
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

import apic_baselines
import apic_gym
from apic_gym.multi_agent import parallel_env

COPIES, EPISODES = 32, 4096


class Named(BaseParallelWrapper):
    """Tells each agent which one it is. Otherwise, all who see the whole state would act alike."""

    def __init__(self, env):
        super().__init__(env)
        agents = env.possible_agents
        self.badges = dict(zip(agents, np.eye(len(agents), dtype=np.float32), strict=True))
        size = env.observation_space(agents[0]).shape[0] + len(agents)
        self.seen = gym.spaces.Box(-np.inf, np.inf, (size,))

    def observation_space(self, agent):
        return self.seen

    def reset(self, seed=None, options=None):
        obs, infos = self.env.reset(seed, options)
        return self.named(obs), infos

    def step(self, actions):
        obs, *rest = self.env.step(actions)
        return self.named(obs), *rest

    def named(self, obs):
        return {agent: np.concatenate([obs[agent], self.badges[agent]]) for agent in obs}


class Member:
    """The shared model as one agent, who sees what `Named` and `VecNormalize` showed it."""

    def __init__(self, model, badge):
        self.model, self.badge = model, badge

    def predict(self, obs):
        obs = np.hstack([obs, np.tile(self.badge, (len(obs), 1))])
        return self.model.predict(self.model.env.normalize_obs(obs), deterministic=True)


def train(task, neighbours, episodes=EPISODES):
    """A policy for each agent."""
    env = Named(parallel_env(task, neighbours))
    envs = supersuit.pettingzoo_env_to_vec_env_v1(env)
    envs = supersuit.concat_vec_envs_v1(envs, COPIES, base_class="stable_baselines3")
    # Stable-Baselines3 cannot seed these envs. No evaluation plays the seeds from 2³¹ to 2³² − 1.
    envs.venv.reset(seed=2**31)
    set_random_seed(0)
    model = PPO(
        "MlpPolicy",
        # SuperSuit's `dones` are integers, so this never resets its sums of rewards. It must keep
        # its own discount, or they grow without end and the scaled rewards vanish.
        VecNormalize(envs, clip_reward=np.inf),
        n_steps=task.n_steps,
        batch_size=20 * task.n_steps,
        n_epochs=5,
        learning_rate=1e-3,
        gamma=1.0,  # The horizon is part of the problem, so nothing is discounted.
        policy_kwargs={"log_std_init": -1.5},
    )
    model.learn(episodes * len(env.badges) * task.n_steps)
    return {agent: Member(model, badge) for agent, badge in env.badges.items()}


if __name__ == "__main__":
    task = apic_gym.load_task("default")
    for view, neighbours in ("the whole state", None), ("one neighbour", 1):
        team = apic_baselines.team(train(task, neighbours), task, neighbours)
        print(f"Seeing {view}: {apic_baselines.evaluate(team, task, episodes=100).regret}")
