"""What the learners that run inside `jit` share: their env, their networks and their loop."""
