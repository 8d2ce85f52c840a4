"""The problem, its one step, and the one loop over that step."""
