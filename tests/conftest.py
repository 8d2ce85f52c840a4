"""Tests need no screen, leave the user's cache alone, and draw the same examples on every run."""

import os
import tempfile

from hypothesis import HealthCheck, settings

os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ["SDL_AUDIODRIVER"] = "dummy"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_configure(config):
    """One empty cache for the whole run. xdist's workers inherit it from their controller."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="apic-gym-cache-")
        config.add_cleanup(cache.cleanup)
        os.environ["APIC_GYM_CACHE"] = cache.name
