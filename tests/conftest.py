"""Tests need no screen, compute their own optima, and draw the same examples on every run."""

import contextlib
import os
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, settings

from apic_baselines._caches.compiled import keep_compiled_code
from apic_baselines._caches.folder import cache_folder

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
    """Give the whole run an empty cache of optima, which its processes share.

    Compiled code stays in the user's cache folder, so that the next run is quicker.
    """
    if not hasattr(config, "workerinput"):
        compiled = cache_folder().absolute() / "compiled"
        cache = tempfile.TemporaryDirectory(prefix="apic-gym-cache-")
        config.add_cleanup(cache.cleanup)
        os.environ["APIC_GYM_CACHE"] = cache.name
        with contextlib.suppress(OSError):  # Without the link, the code is kept for this run only.
            compiled.mkdir(mode=0o700, parents=True, exist_ok=True)
            Path(cache.name, "compiled").symlink_to(compiled)
    keep_compiled_code()
