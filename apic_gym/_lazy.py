"""Public names that are imported when first used, so that `apic --help` need not wait for JAX."""

import importlib
from collections.abc import Callable
from typing import Any


def lazy_names(package: dict[str, Any]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a `__getattr__` and a `__dir__` that load a package's `_public` module on demand.

    `package` is the `globals()` of the package's `__init__`, where each name is cached once loaded.
    """

    def get(name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module(f"{package['__name__']}._public")
            if name in ("__all__", *public.__all__):
                return package.setdefault(name, getattr(public, name))
        raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")

    return get, lambda: sorted({*package, *get("__all__")})
