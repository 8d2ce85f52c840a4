"""Videos that show episodes side by side, as an MP4, as a GIF or in a window."""
