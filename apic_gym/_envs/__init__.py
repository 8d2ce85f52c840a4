"""The env classes, which give a batch of episodes the interfaces of the RL libraries."""
