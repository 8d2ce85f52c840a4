"""Compact GIF files. Pillow's own `save` would hold every frame in memory."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, Image

_COLOURS = 255  # And one that is transparent.
_CLOSE_ENOUGH = 10  # Of 255 levels.
_SHORTEST_DELAY = 2  # Hundredths of a second. Browsers slow down anything shorter.


def write_gif(path: Path, frames: Iterable[np.ndarray], size: tuple[int, int], fps: float) -> None:
    """Write a looping GIF in which each frame holds only the pixels that changed."""
    canvas = Image.new("P", size)
    canvas.putpalette([0, 0, 0])
    before = None
    with path.open("wb") as file:
        file.writelines(GifImagePlugin.getheader(canvas, info={"loop": 0})[0])
        for i, frame in enumerate(frames):
            changed = np.ones(frame.shape[:2], bool) if before is None else _differs(frame, before)
            delay = max(round(100 * (i + 1) / fps) - round(100 * i / fps), _SHORTEST_DELAY)
            file.writelines(_patch(frame, changed, delay))
            before = frame.copy()  # The caller may draw the next frame into the same array.
        file.write(b";")


def _differs(frame: np.ndarray, before: np.ndarray) -> np.ndarray:
    unequal = frame != before
    return unequal[..., 0] | unequal[..., 1] | unequal[..., 2]


def _patch(frame: np.ndarray, changed: np.ndarray, delay: int) -> list[bytes]:
    """Encode the changed pixels with a palette of their own, and leave the rest transparent."""
    changed[0, 0] |= not changed.any()  # A frame cannot be empty.
    rows, columns = np.flatnonzero(changed.any(1)), np.flatnonzero(changed.any(0))
    area = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    codes, palette = _quantise(frame[area][changed[area]])
    clear = len(palette) // 3
    indices = np.full(changed[area].shape, clear, np.uint8)
    indices[changed[area]] = codes
    image = Image.fromarray(indices)
    image.putpalette([*palette, 0, 0, 0])
    return GifImagePlugin.getdata(
        image,
        (int(columns[0]), int(rows[0])),
        duration=10 * delay,
        disposal=1,
        transparency=clear if not changed.all() else None,
        include_color_table=True,
    )


def _quantise(pixels: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Spend most colours on the common ones, against banding, and the rest on those far off."""

    def reduce(pixels: np.ndarray, count: int, method: Image.Quantize) -> tuple[np.ndarray, list]:
        image = Image.fromarray(pixels[None]).quantize(count, method)
        codes = np.array(image)[0]
        return codes, (image.getpalette() or [])[: 3 * (int(codes.max()) + 1)]

    codes, palette = reduce(pixels, _COLOURS * 2 // 3, Image.Quantize.MEDIANCUT)
    off = np.abs(np.reshape(palette, (-1, 3))[codes] - pixels).max(1) > _CLOSE_ENOUGH
    if off.any():
        used = len(palette) // 3
        rare, more = reduce(pixels[off], _COLOURS - used, Image.Quantize.MAXCOVERAGE)
        codes[off], palette = used + rare, palette + more
    return codes, palette
