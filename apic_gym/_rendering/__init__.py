"""Drawing episodes. Figures may use `view`, `terrain` and `network`, which need no pygame."""

import os

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")  # Or pygame greets on standard output.
