"""Drawing episodes. `view`, `terrain`, `targets` and `network` compute, and need no pygame."""

import os

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")  # Or pygame greets on standard output.
