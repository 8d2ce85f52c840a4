"""Drawing episodes, with pygame."""

import os

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")  # Or pygame greets on standard output.
os.environ.setdefault("SDL_NO_SIGNAL_HANDLERS", "1")  # Or a window makes its host ignore `kill`.
