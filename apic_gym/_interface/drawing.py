"""The names that load pygame and Matplotlib: the game's window, and the map of a task."""

from apic_gym._rendering.game_window import GameWindow
from apic_gym._rendering.quantities import Quantity, quantities
from apic_gym._rendering.task_map import TaskMap

__all__ = ["GameWindow", "Quantity", "TaskMap", "quantities"]
