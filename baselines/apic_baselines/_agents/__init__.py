"""Agents that learn: training them, saving them, and loading them or users' own."""
