"""The learned guide: its network, the structure of the task that it uses, and its training."""
