"""Baselines for apic-gym: controllers, the optimal-cost solver, learning agents and scoring."""

import typing as _typing

from apic_baselines._startup import deferring_interrupts as _deferring_interrupts

with _deferring_interrupts():
    from apic_gym._lazy import lazy_names as _lazy_names  # This also registers the envs.

if _typing.TYPE_CHECKING:
    from apic_baselines._public import *  # noqa: F403
else:
    __getattr__, __dir__ = _lazy_names(globals())
