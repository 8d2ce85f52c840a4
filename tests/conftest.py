"""Tests need no screen, compute their own optima, and draw the same examples on every run."""

import contextlib
import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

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

# Most tests compile for longer than they compute. These flags select XLA's older code generator,
# which compiles faster, and keep each program in one piece.
QUICK_XLA_FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
# XLA aborts on a flag that it does not know, so only the version that has them gets the flags.
QUICK_XLA_VERSION = "0.10.2"


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow tests too")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_collection_finish():
    gc.freeze()  # The garbage collector need not search the imported libraries again and again.


def pytest_configure(config):
    use_one_thread()
    if not config.getoption("--all"):
        compile_quickly()
    share_an_empty_cache(config)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Drop the compiled functions after a file's tests, once the process holds many of them.

    Each takes memory mappings, and Linux allows a process 65,530 by default. XLA crashes at that
    limit, which a whole run would reach. The threshold leaves room for the costliest file.
    """
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimised_code():
    """Switch the optimisations back on, for a test that computes more than it compiles."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def use_one_thread():
    """Keep BLAS and PyTorch to one thread, since each core runs a test process of its own."""
    os.environ["OMP_NUM_THREADS"] = "1"  # For child processes, and for libraries not yet loaded.
    threadpool_limits(1)


def compile_quickly():
    """Trade the speed of compiled code for that of the compiler, here and in child processes.

    A run with `--all` does not do this, so it tests the same machine code that users run.
    """
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version__ == QUICK_XLA_VERSION:
        os.environ.setdefault("XLA_FLAGS", QUICK_XLA_FLAGS)


def share_an_empty_cache(config):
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
