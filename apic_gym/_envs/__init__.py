"""Stateful shells around the pure step, for Gymnasium and Stable-Baselines3."""
