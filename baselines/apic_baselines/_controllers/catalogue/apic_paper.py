"""`apic-paper`: the paper's algorithm, which is APIC on uncontrolled paths."""

from apic_baselines._controllers.base import Controller
from apic_baselines._controllers.catalogue.apic import Apic
from apic_gym import Task


def build(task: Task, seed: int, n_paths: int = 20) -> Controller:
    """With the paper's number of paths."""
    return Apic(task, seed, n_paths)
