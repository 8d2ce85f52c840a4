"""Checking input, reading grids, wording numbers, showing progress, and storing tasks and files."""

from apic_gym._core import checks
from apic_gym._core.errors import diverged, require
from apic_gym._files.loading import TaskSource, file_omits
from apic_gym._files.schema import to_data, to_toml
from apic_gym._io import cleanup, limits
from apic_gym._io.atomic import atomic, scratch_folder, write_text
from apic_gym._io.grids.grid import name_and_unit
from apic_gym._io.messages import plainly
from apic_gym._io.progress import Progress
from apic_gym._parts.seams import seam_remarks
from apic_gym._parts.survey import Survey, surveyed
from apic_gym._presets import preset_summary
from apic_gym._video.saving import check_video_path, save_video

__all__ = [
    "Progress", "Survey", "TaskSource", "atomic", "check_video_path", "checks", "cleanup",
    "diverged", "file_omits", "limits", "name_and_unit", "plainly", "preset_summary", "require",
    "save_video", "scratch_folder", "seam_remarks", "surveyed", "to_data", "to_toml",
    "write_text",
]  # fmt: skip
