"""Gymnasium environments that steer noisy, interacting particles across rugged landscapes."""

import typing as _typing

import gymnasium as _gym

import apic_gym._presets as _presets
import apic_gym._xla.forks as _forks
from apic_gym._lazy import lazy_names as _lazy_names

if _typing.TYPE_CHECKING:
    from apic_gym._public import *  # noqa: F403
else:
    __getattr__, __dir__ = _lazy_names(globals())

__version__ = "0.3.0"

_forks.watch_forks()
for _name, _id in _presets.PRESETS.items():
    _gym.register(
        _id,
        entry_point=_presets.ENTRY_POINT,
        vector_entry_point="apic_gym:ActiveParticlesVectorEnv",
        kwargs={"task": _name},
        # The env checks the order of calls and its inputs itself. Gymnasium's passive checker would
        # also remember a first step that raised an error, and then fail on the next step.
        order_enforce=False,
        disable_env_checker=True,
    )
