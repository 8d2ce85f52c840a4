"""The tuning of the whole solver. `benchmarks/ablation.py` changes it, one setting at a time."""

from typing import NamedTuple

from apic_baselines._optimum.methods.blocks.settings import BlockSettings
from apic_baselines._optimum.methods.closed_form import ClosedFormSettings
from apic_baselines._optimum.methods.grid.settings import GridSettings
from apic_baselines._optimum.methods.grid_sampling import GridSamplingSettings
from apic_baselines._optimum.methods.route_search import RouteSearchSettings
from apic_baselines._optimum.methods.sampling.settings import SamplingSettings


class Settings(NamedTuple):
    """The settings of each method."""

    closed_form: ClosedFormSettings = ClosedFormSettings()
    blocks: BlockSettings = BlockSettings()
    grid: GridSettings = GridSettings()
    grid_sampling: GridSamplingSettings = GridSamplingSettings()
    sampling: SamplingSettings = SamplingSettings()
    route_search: RouteSearchSettings = RouteSearchSettings()


DEFAULTS = Settings()
