"""The built-in parts: terms of potentials and costs, flows, mobilities and stopping regions.

Any subclass of `Part` in this folder that declares a `name` can be used in a task file.
"""

import functools
import importlib
import pkgutil

from apic_gym._core.part import Part


@functools.cache
def built_in_parts() -> dict[str, type[Part]]:
    """Return every built-in part class, keyed by the `type` that names it in a task file."""
    found = {}
    for module in pkgutil.iter_modules(__path__):
        for item in vars(importlib.import_module(f"{__name__}.{module.name}")).values():
            if isinstance(item, type) and issubclass(item, Part) and item.name:
                found[item.name] = item
    return found
