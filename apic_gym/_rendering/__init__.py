"""Drawing episodes, with pygame."""

import os

# Keep pygame from printing a greeting on standard output.
os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
# Keep SDL from catching signals, or a process with a window would ignore `kill`.
os.environ.setdefault("SDL_NO_SIGNAL_HANDLERS", "1")
