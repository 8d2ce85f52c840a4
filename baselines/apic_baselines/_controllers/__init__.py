"""Model-based policies, which compute their controls from the task's equations."""
