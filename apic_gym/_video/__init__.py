"""Episodes side by side, as MP4, as GIF or in a window."""
