"""Reading and writing task files, and saving videos."""

from apic_gym._files.loading import file_omits
from apic_gym._files.schema import to_data, to_toml
from apic_gym._io.grids.grid import name_and_unit
from apic_gym._parts.height_grids import PreparedGrid, load_height_grid
from apic_gym._parts.seams import periodic_target_warnings
from apic_gym._presets import preset_summary
from apic_gym._video.saving import check_video_path, save_video

__all__ = [
    "PreparedGrid", "check_video_path", "file_omits", "load_height_grid", "name_and_unit",
    "periodic_target_warnings", "preset_summary", "save_video", "to_data", "to_toml",
]  # fmt: skip
