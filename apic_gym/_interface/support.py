"""Checking input, and storing tasks and files."""

from apic_gym._core import checks
from apic_gym._core.errors import diverged, require
from apic_gym._files.loading import TaskSource
from apic_gym._files.schema import to_data, to_toml
from apic_gym._io.atomic import atomic, write_text
from apic_gym._presets import preset_summary
from apic_gym._video.saving import check_video_path, save_video

__all__ = [
    "TaskSource", "atomic", "check_video_path", "checks", "diverged", "preset_summary", "require",
    "save_video", "to_data", "to_toml", "write_text",
]  # fmt: skip
