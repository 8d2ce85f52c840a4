"""Train one PPO policy that all particles share, through PettingZoo and SuperSuit.

It is trained and scored twice: with agents that see the whole state, and with agents that see only
themselves and one neighbour. Needs the rl and multi-agent extras, and `pip install supersuit`.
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


class AgentIdWrapper(BaseParallelWrapper):
    """Appends a one-hot agent id to each observation.

    Without it, agents that share a policy and see the whole state would all act alike.
    """

    def __init__(self, env):
        super().__init__(env)
        agents = env.possible_agents
        self.one_hot_ids = dict(zip(agents, np.eye(len(agents), dtype=np.float32), strict=True))
        size = env.observation_space(agents[0]).shape[0] + len(agents)
        self.space = gym.spaces.Box(-np.inf, np.inf, (size,))

    def observation_space(self, agent):
        return self.space

    def reset(self, seed=None, options=None):
        obs, infos = self.env.reset(seed, options)
        return self.with_ids(obs), infos

    def step(self, actions):
        obs, *rest = self.env.step(actions)
        return self.with_ids(obs), *rest

    def with_ids(self, obs):
        return {agent: np.concatenate([obs[agent], self.one_hot_ids[agent]]) for agent in obs}


class AgentPolicy:
    """One agent's policy: the shared model, with observations prepared as in training."""

    def __init__(self, model, one_hot_id):
        self.model, self.one_hot_id = model, one_hot_id

    def predict(self, obs):
        obs = np.hstack([obs, np.tile(self.one_hot_id, (len(obs), 1))])
        return self.model.predict(self.model.env.normalize_obs(obs), deterministic=True)


def train(task, neighbours, episodes=EPISODES):
    """Train the shared model, and return a dictionary with a policy for each agent."""
    env = AgentIdWrapper(parallel_env(task, neighbours))
    envs = supersuit.pettingzoo_env_to_vec_env_v1(env)
    envs = supersuit.concat_vec_envs_v1(envs, COPIES, base_class="stable_baselines3")
    # Stable-Baselines3 cannot seed these envs. Evaluation never uses the seeds from 2³¹ to 2³² − 1.
    envs.venv.reset(seed=2**31)
    set_random_seed(0)
    model = PPO(
        "MlpPolicy",
        # SuperSuit's `dones` are integers, so VecNormalize never resets its running returns. It
        # must keep its default discount, or they grow without end and the scaled rewards vanish.
        VecNormalize(envs, clip_reward=np.inf),
        n_steps=task.n_steps,
        batch_size=20 * task.n_steps,
        n_epochs=5,
        learning_rate=1e-3,
        gamma=1.0,  # The horizon is part of the problem, so nothing is discounted.
        policy_kwargs={"log_std_init": -1.5},
    )
    model.learn(episodes * len(env.one_hot_ids) * task.n_steps)
    return {agent: AgentPolicy(model, one_hot_id) for agent, one_hot_id in env.one_hot_ids.items()}


if __name__ == "__main__":
    task = apic_gym.load_task("default")
    for view, neighbours in ("the whole state", None), ("one neighbour", 1):
        team = apic_baselines.team(train(task, neighbours), task, neighbours)
        print(f"Seeing {view}: {apic_baselines.evaluate(team, task, episodes=100).regret}")
