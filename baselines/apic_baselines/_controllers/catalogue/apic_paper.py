"""`apic-paper`: the paper's algorithm, which is APIC on uncontrolled paths."""

from apic_baselines._controllers.base import Controller, require_matched
from apic_baselines._controllers.catalogue.apic import Apic
from apic_baselines._optimum.unsuited import Unsuited
from apic_gym import Task


def build(task: Task, seed: int, n_paths: int = 20) -> Controller:
    """Build APIC without a guide. The default number of paths is the paper's."""
    require_matched(task)
    if task.stop is not None:
        raise Unsuited("the paper's adjoint does not see where an episode stops: use apic")
    return Apic(task, seed, n_paths)
