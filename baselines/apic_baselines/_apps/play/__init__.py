"""`apic play`: a game in which a person steers the particles.

For comparison, the game also shows a "ghost": the episode of a built-in controller with the same
start and the same noise.
"""
