"""Write compact GIF files frame by frame. Pillow's own `save` would hold every frame in memory."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, Image

_COLOURS = 255  # A GIF palette has 256 entries, and one is needed for transparency.
_COLOUR_TOLERANCE = 10  # The largest acceptable error in a colour channel, out of 255.
_SHORTEST_DELAY = 2  # In hundredths of a second. Browsers slow down shorter delays.


def write_gif(path: Path, frames: Iterable[np.ndarray], size: tuple[int, int], fps: float) -> None:
    """Write a looping GIF in which each frame holds only the pixels that changed.

    `frames` are RGB arrays, and `size` is their (width, height).
    """
    canvas = Image.new("P", size)
    canvas.putpalette([0, 0, 0])
    previous = None
    with path.open("wb") as file:
        file.writelines(GifImagePlugin.getheader(canvas, info={"loop": 0})[0])
        for i, frame in enumerate(frames):
            changed = (
                np.ones(frame.shape[:2], bool)
                if previous is None
                else _changed_pixels(frame, previous)
            )
            # Delays are whole hundredths of a second. Round the times, so errors do not add up.
            delay = max(round(100 * (i + 1) / fps) - round(100 * i / fps), _SHORTEST_DELAY)
            file.writelines(_encode_frame(frame, changed, delay))
            previous = frame.copy()  # The caller may draw the next frame into the same array.
        file.write(b";")  # This byte ends a GIF file.


def _changed_pixels(frame: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Return a mask (H, W) of the pixels in which two RGB frames differ."""
    unequal = frame != previous
    return unequal[..., 0] | unequal[..., 1] | unequal[..., 2]


def _encode_frame(frame: np.ndarray, changed: np.ndarray, delay: int) -> list[bytes]:
    """Encode one GIF frame that holds only the `changed` pixels, with a palette of its own.

    The other pixels are transparent. `delay` is the frame's duration in hundredths of a second.
    """
    changed[0, 0] |= not changed.any()  # A frame cannot be empty.
    rows, columns = np.flatnonzero(changed.any(1)), np.flatnonzero(changed.any(0))
    area = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    codes, palette = _quantise(frame[area][changed[area]])
    transparent_index = len(palette) // 3
    indices = np.full(changed[area].shape, transparent_index, np.uint8)
    indices[changed[area]] = codes
    image = Image.fromarray(indices)
    image.putpalette([*palette, 0, 0, 0])
    return GifImagePlugin.getdata(
        image,
        (int(columns[0]), int(rows[0])),
        duration=10 * delay,
        disposal=1,  # Leave this frame on screen, under the next one.
        transparency=transparent_index if not changed.all() else None,
        include_color_table=True,
    )


def _quantise(pixels: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Reduce RGB pixels (n, 3) to a palette, and return their indices and the flat RGB palette.

    Two thirds of the palette go to the common colours, which avoids banding in smooth gradients.
    The rest go to the pixels that those colours match poorly.
    """

    def reduce(pixels: np.ndarray, count: int, method: Image.Quantize) -> tuple[np.ndarray, list]:
        image = Image.fromarray(pixels[None]).quantize(count, method)
        codes = np.array(image)[0]
        return codes, (image.getpalette() or [])[: 3 * (int(codes.max()) + 1)]

    codes, palette = reduce(pixels, _COLOURS * 2 // 3, Image.Quantize.MEDIANCUT)
    is_poor_match = np.abs(np.reshape(palette, (-1, 3))[codes] - pixels).max(1) > _COLOUR_TOLERANCE
    if is_poor_match.any():
        used = len(palette) // 3
        extra_codes, extra_palette = reduce(
            pixels[is_poor_match], _COLOURS - used, Image.Quantize.MAXCOVERAGE
        )
        codes[is_poor_match] = used + extra_codes
        palette = palette + extra_palette
    return codes, palette
