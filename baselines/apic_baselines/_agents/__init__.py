"""Training, saving and loading learned agents, and loading users' own agents."""
