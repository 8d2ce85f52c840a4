"""Episodes side by side, as MP4, as GIF or in a window."""

from apic_baselines._video.saving import check_video_path, save_video, write_frames

__all__ = ["check_video_path", "save_video", "write_frames"]
