"""Tests need no screen, leave the user's cache alone, and draw the same examples on every run."""

import os
import tempfile
from pathlib import Path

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


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow tests too")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_configure(config):
    """Empty caches for the whole run, of optima and of compiled code. Its processes share them."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="apic-gym-cache-")
        config.add_cleanup(cache.cleanup)
        os.environ["APIC_GYM_CACHE"] = cache.name
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(cache.name, "compiled"))
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
