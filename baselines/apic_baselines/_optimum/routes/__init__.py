"""Routes: the optimal paths of a task without its noise. All need an additive kick."""
