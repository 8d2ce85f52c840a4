"""Answers at any state: the optimal action, the cost-to-go, and the probability of a rare event."""
