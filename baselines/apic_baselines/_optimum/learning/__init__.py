"""A guide that is learned: its network, what that knows of the task, and its training."""
