"""The row at the bottom of a frame that explains its symbols."""

import numpy as np
import pygame

from apic_gym._core.task import Task, count_pinned, driven_mask
from apic_gym._rendering import shapes
from apic_gym._rendering.appearance import drawn_links
from apic_gym._rendering.geometry import FrameGeometry
from apic_gym._rendering.overlay import Overlay
from apic_gym._rendering.text import render_text

_HEIGHT, _SYMBOL_WIDTH, _GAP = 26, 30, 16  # In nominal pixels.


def legend_labels(geometry: FrameGeometry, task: Task) -> list[str]:
    """Return the names of the symbols that this task's frames show."""
    is_driven = driven_mask(task)[: task.shape[0] - count_pinned(task)].any(1)
    is_shown = {
        "driven": True,
        "passive": not is_driven.all(),
        "target": bool(geometry.view.marks) or task.stop is not None,
        "control": True,
        "spring": len(drawn_links(task)) > 0,
    }
    return [label for label, shown in is_shown.items() if shown]


def draw_legend(geometry: FrameGeometry, task: Task) -> pygame.Surface:
    """Draw the symbols with their names, centred in a strip as wide as the frame."""
    size, scale, theme = geometry.size, geometry.scale, geometry.theme
    labels = legend_labels(geometry, task)
    words = [render_text(label, 15 * scale, theme.muted, size) for label in labels]
    widths = np.array([(_SYMBOL_WIDTH + _GAP) * scale + each.width for each in words])
    lefts = (size - widths.sum() + _GAP * scale) / 2 + widths.cumsum() - widths
    page, overlay = pygame.Surface((size, size), 0, 32), Overlay(size, theme.shadow)
    page.fill(theme.page)
    half, y = np.array([12 * scale, 0]), 0.45 * _HEIGHT * scale
    for label, word, left in zip(labels, words, lefts, strict=True):
        page.blit(word, (left + _SYMBOL_WIDTH * scale, y - word.height / 2))
        middle = np.array([[left, y]]) + half
        if label == "target":
            overlay.rings(middle, 9 * scale, theme.target, 2 * scale)
        elif label == "control":
            arrow = shapes.arrows(middle - half, 2 * half[None], 0, 2.6 * scale)
            overlay.polygons(arrow, theme.arrow)
        elif label == "spring":
            coil = shapes.coils(middle[:, None] + np.array([-half, half]), 3 * scale, turns=2)
            overlay.lines(middle + (coil - middle) * (1, 3), theme.spring, 1.1 * scale)
        else:
            colour = theme.particle if label == "driven" else theme.passive
            overlay.balls(middle, np.array([6 * scale]), colour)
    overlay.composite(page)
    return page.subsurface(0, 0, size, round(_HEIGHT * scale)).copy()
