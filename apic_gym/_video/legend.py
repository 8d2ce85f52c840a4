"""The legend that fills an empty cell in a video's grid of panels."""

import numpy as np
import pygame

from apic_gym._rendering import shapes, style
from apic_gym._rendering.geometry import FrameGeometry
from apic_gym._rendering.overlay import Overlay, to_array
from apic_gym._rendering.text import render_text


def draw_legend(geometry: FrameGeometry, springs: bool) -> np.ndarray:
    """Draw the legend of a video's symbols, as an RGB array the size of one policy's panel.

    It explains the particles, paths and controls, the target if there is one, and the springs if
    `springs` is true.
    """
    size, scale = geometry.size, geometry.scale
    left, top, _, height = geometry.plot_area
    page = pygame.Surface((size, size), 0, 32)
    overlay = Overlay(size)
    page.fill(style.PAGE)
    half = np.array([26 * scale, 0])  # From the middle of a symbol to its right end.
    rows = iter(top + height * np.linspace(0.15, 0.85, 5))

    def add_row(label: str) -> np.ndarray:
        """Write the next label, and return the middle of its symbol, (1, 2)."""
        y, x = next(rows), left + round(72 * scale)
        words = render_text(label, 17 * scale, style.TEXT, size - x)
        page.blit(words, (x, y - words.height / 2))
        return np.array([[left + half[0], y]])

    def add_line_row(label: str) -> np.ndarray:
        """Write the next label, and return the two ends of its line symbol, (1, 2, 2)."""
        return add_row(label)[:, None] + np.array([-half, half])

    overlay.balls(add_row("particle"), np.array([8.5 * scale]), style.PARTICLE)
    overlay.lines(add_line_row("path so far"), style.TRAIL, 2 * scale)
    arrow = shapes.arrows(add_row("control") - half, 2 * half[None], 0, 2.6 * scale)
    overlay.polygons(arrow, style.ARROW)
    if springs:
        coil = shapes.coils(add_line_row("spring"), 3 * scale, turns=4)
        overlay.lines(coil, style.SPRING, 1.1 * scale)
    if geometry.view.marks:
        overlay.rings(add_row("target"), 15 * scale, style.TARGET, 2.4 * scale)
    overlay.composite(page)
    return to_array(page)
