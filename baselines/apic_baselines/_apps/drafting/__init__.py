"""A first task file for a grid of heights."""
