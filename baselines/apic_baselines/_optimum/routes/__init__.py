"""Solvers for routes, which are the locally optimal trajectories of a task without its noise."""
