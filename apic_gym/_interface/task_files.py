"""Draft, describe, check and write task files."""

from apic_gym._drafting.from_file import draft_task_file
from apic_gym._files.loading import file_omits
from apic_gym._files.schema import to_data, to_toml
from apic_gym._parts.seams import periodic_target_warnings
from apic_gym._presets import preset_summary

__all__ = [
    "draft_task_file",
    "file_omits",
    "periodic_target_warnings",
    "preset_summary",
    "to_data",
    "to_toml",
]
