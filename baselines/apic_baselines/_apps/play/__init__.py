"""`apic play`: a person steers, while a controller's ghost runs on the same noise."""

# This silences pygame's greeting, so it must come before any import of pygame.
import apic_gym._interface.drawing  # noqa: F401
