"""The built-in controllers. Each module is named for one, and defines `build(task, seed, …)`."""

import pkgutil

_FIRST = ("zero", "lq", "apic-paper", "apic", "pontryagin", "mppi")  # Tables keep this order.
_FOUND = {module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__)}

POLICIES = (*_FIRST, *sorted(_FOUND - {*_FIRST}))
"""The names that `make_policy` takes."""
