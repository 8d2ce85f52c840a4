"""Write MP4 files with the ffmpeg program that imageio-ffmpeg ships."""

import contextlib
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from apic_gym._core.checks import import_optional
from apic_gym._io import cleanup

# Browsers and presentation programs all play H.264 in 4:2:0. That format needs an even width and
# height, so frames are padded.
_ENCODING = (
    "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2,scale=out_color_matrix=bt709 -colorspace bt709 "
    "-c:v libx264 -pix_fmt yuv420p -preset veryfast -crf 18 -movflags +faststart"
)


def write_mp4(path: Path, frames: Iterable[np.ndarray], size: tuple[int, int], fps: float) -> None:
    """Pipe RGB frames of `size` (width, height) to ffmpeg. Raise OSError if ffmpeg fails."""
    # imageio-ffmpeg's own writer ignores ffmpeg's exit status, and so would miss a full disk.
    source = f"-v error -f rawvideo -pix_fmt rgb24 -s {size[0]}x{size[1]} -r {fps} -i -"
    ffmpeg = import_optional("imageio_ffmpeg", "video").get_ffmpeg_exe()
    command = [ffmpeg, *source.split(), *_ENCODING.split(), f"file:{path}"]
    with tempfile.TemporaryFile() as log:
        with (
            contextlib.suppress(BrokenPipeError),
            subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log) as encoder,
            # On Ctrl-C, kill ffmpeg, or it might write the file again after its removal.
            cleanup.on_interrupt(encoder.kill),
        ):
            assert encoder.stdin is not None
            for frame in frames:
                encoder.stdin.write(frame.tobytes())
        if encoder.wait():
            log.seek(0)
            cause = log.read().decode(errors="replace").partition("\n")[0]
            raise OSError(f"ffmpeg failed ({cause or encoder.returncode}): try a GIF")
