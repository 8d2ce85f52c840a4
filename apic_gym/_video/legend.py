"""A key to the pictures, for a spare cell in their grid."""

import numpy as np
import pygame

from apic_gym._rendering import shapes, style
from apic_gym._rendering.ink import Ink, to_array
from apic_gym._rendering.stage import Stage
from apic_gym._rendering.text import lettering


def draw_legend(stage: Stage, springs: bool) -> np.ndarray:
    """An RGB picture as large as a panel."""
    size, unit = stage.size, stage.unit
    left, top, _, height = stage.plot
    page, ink = pygame.Surface((size, size), 0, 32), Ink(size)
    page.fill(style.PAGE)
    half, rows = np.array([26 * unit, 0]), iter(top + height * np.linspace(0.15, 0.85, 5))

    def row(label: str) -> np.ndarray:
        """Write the next label, and return the middle of its symbol, (1, 2)."""
        y, x = next(rows), left + round(72 * unit)
        words = lettering(label, 17 * unit, style.TEXT, size - x)
        page.blit(words, (x, y - words.height / 2))
        return np.array([[left + half[0], y]])

    def span(label: str) -> np.ndarray:
        return row(label)[:, None] + np.array([-half, half])

    ink.beads(row("particle"), np.array([8.5 * unit]), style.PARTICLE)
    ink.lines(span("path so far"), style.TRAIL, 2 * unit)
    ink.polygons(shapes.arrows(row("control") - half, 2 * half[None], 0, 2.6 * unit), style.ARROW)
    if springs:
        ink.lines(shapes.coils(span("spring"), 3 * unit, turns=4), style.SPRING, 1.1 * unit)
    if stage.view.marks:
        ink.rings(row("target"), 15 * unit, style.TARGET, 2.4 * unit)
    ink.press(page)
    return to_array(page)
