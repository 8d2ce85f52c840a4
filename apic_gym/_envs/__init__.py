"""The envs: shells around a batch of episodes, for Gymnasium and Stable-Baselines3."""
