"""Workarounds for JAX and its compiler XLA, collected here to keep them out of the physics."""
