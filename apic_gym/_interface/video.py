"""Show episodes side by side, in a file or in a window."""

from apic_gym._video.saving import save_video

__all__ = ["save_video"]
