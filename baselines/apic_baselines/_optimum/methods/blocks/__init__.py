"""Splitting a task into independent blocks, each of which the other methods solve."""
