"""`apic play`: a game in which a person steers the particles.

For comparison, the game also shows a "ghost": the episode of a built-in controller with the same
start and the same noise.
"""

# This import silences pygame's start-up message, so it must come before any import of pygame.
import apic_gym._interface.drawing  # noqa: F401
