"""The built-in parts. Any class in this folder that declares a `name` can stand in a task file."""

import functools
import importlib
import pkgutil

from apic_gym._core.part import Part


@functools.cache
def built_in_parts() -> dict[str, type[Part]]:
    """Each part under its name."""
    found = {}
    for module in pkgutil.iter_modules(__path__):
        for item in vars(importlib.import_module(f"{__name__}.{module.name}")).values():
            if isinstance(item, type) and issubclass(item, Part) and item.name:
                found[item.name] = item
    return found
