"""Train your own Stable-Baselines3 agent, and score it against the optimum. Needs the rl extra."""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import apic_baselines
import apic_gym
from apic_gym.sb3 import ActiveParticlesVecEnv

task = apic_gym.load_task("default")

# The horizon is part of the problem, so nothing is discounted. Only the rewards are scaled, so
# the agent takes the env's own observations.
envs = VecNormalize(ActiveParticlesVecEnv(64, task), norm_obs=False, gamma=1.0)
agent = PPO(
    "MlpPolicy",
    envs,
    n_steps=task.n_steps,
    batch_size=1600,
    learning_rate=1e-3,
    gamma=1.0,
    policy_kwargs={"log_std_init": -1.5},
    seed=0,
)
agent.learn(400_000)

result = apic_baselines.evaluate(agent, task, episodes=100)
print(f"cost {result.mean:.3f} ± {result.stderr:.3f}, over the optimum {result.regret}")
