"""One PPO policy for all particles, through PettingZoo and SuperSuit, scored under both views.

Needs the rl and multi-agent extras, and `pip install supersuit`.
"""

import numpy as np
import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import apic_baselines
import apic_gym
from apic_gym.multi_agent import parallel_env

COPIES, EPISODES = 8, 2048


class Member:
    """The shared model as one agent, who sees what SuperSuit and VecNormalize showed it."""

    def __init__(self, model, indicator):
        self.model, self.indicator = model, indicator

    def predict(self, obs):
        obs = np.hstack([obs, np.tile(self.indicator, (len(obs), 1))])
        return self.model.predict(self.model.env.normalize_obs(obs), deterministic=True)


def train(task, neighbours):
    # Each agent is told which one it is. Otherwise, all who see the whole state would act alike.
    env = supersuit.agent_indicator_v0(parallel_env(task, neighbours))
    agents = env.possible_agents
    envs = supersuit.pettingzoo_env_to_vec_env_v1(env)
    envs = supersuit.concat_vec_envs_v1(envs, COPIES, base_class="stable_baselines3")
    envs = VecNormalize(envs, gamma=1.0)
    model = PPO(
        "MlpPolicy",
        envs,
        n_steps=task.n_steps,
        batch_size=10 * task.n_steps,
        learning_rate=1e-3,
        gamma=1.0,
        policy_kwargs={"log_std_init": -1.5},
    )
    model.learn(EPISODES * len(agents) * task.n_steps)
    return {
        agent: Member(model, row) for agent, row in zip(agents, np.eye(len(agents)), strict=True)
    }


if __name__ == "__main__":
    task = apic_gym.load_task("default")
    for view, neighbours in ("the whole state", None), ("one neighbour", 1):
        team = apic_baselines.team(train(task, neighbours), task, neighbours)
        print(f"Seeing {view}: {apic_baselines.evaluate(team, task, episodes=100).regret}")
