"""Frames, windows and lettering, for the game, the plots and the paper's movies."""

from apic_gym._rendering import style
from apic_gym._rendering.geometry import FrameGeometry
from apic_gym._rendering.medium import draw_flow_and_boundaries, sample_stop
from apic_gym._rendering.overlay import to_array
from apic_gym._rendering.painter import Painter
from apic_gym._rendering.quantities import quantities
from apic_gym._rendering.terrain import Terrain, sample_terrain
from apic_gym._rendering.text import render_text
from apic_gym._rendering.view import View, fit_view
from apic_gym._rendering.window import Window, is_quit_event, require_display
from apic_gym._video.panels import Panels, checked_frames, checked_size
from apic_gym._video.saving import write_frames
from apic_gym._video.watching import watch

__all__ = [
    "FrameGeometry",
    "Painter",
    "Panels",
    "Terrain",
    "View",
    "Window",
    "checked_frames",
    "checked_size",
    "draw_flow_and_boundaries",
    "fit_view",
    "is_quit_event",
    "quantities",
    "render_text",
    "require_display",
    "sample_stop",
    "sample_terrain",
    "style",
    "to_array",
    "watch",
    "write_frames",
]  # fmt: skip
