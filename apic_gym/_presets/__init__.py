"""The presets: built-in tasks, each stored as a task file in this folder.

A preset never changes under its Gymnasium id.
"""

from pathlib import Path
from types import MappingProxyType

ENTRY_POINT = "apic_gym:ActiveParticlesEnv"
PRESETS = MappingProxyType(
    {
        "default": "ActiveParticles-v0",
        "hills-valleys": "HillsValleys-v0",
        "soft-network": "SoftNetwork-v0",
        "noisy-network": "NoisyNetwork-v0",
        "gather-spread": "GatherSpread-v0",
        "barrier": "Barrier-v0",
        "flat-soft": "FlatSoft-v0",
        "flat-stiff": "FlatStiff-v0",
        "ridges": "Ridges-v0",
        "double-well": "DoubleWell-v0",
        "cluster-3d": "Cluster3D-v0",
        "two-valleys": "TwoValleys-v0",
        "rugged-network": "RuggedNetwork-v0",
        "kink-chain": "KinkChain-v0",
        "cluster-swap": "ClusterSwap-v0",
        "muller-brown": "MullerBrown-v0",
        "vortex-swimmer": "VortexSwimmer-v0",
        "towing": "Towing-v0",
        "moving-barrier": "MovingBarrier-v0",
        "yielding-wells": "YieldingWells-v0",
        "sphere": "Sphere-v0",
        "random-landscapes": "RandomLandscapes-v0",
        "brownian-swimmer": "BrownianSwimmer-v0",
        "zermelo": "Zermelo-v0",
        "three-turns": "ThreeTurns-v0",
        "herding": "Herding-v0",
        "one-field": "OneField-v0",
        "flock": "Flock-v0",
        "moving-trap": "MovingTrap-v0",
        "barrier-pulling": "BarrierPulling-v0",
        "bit-erasure": "BitErasure-v0",
        "information-engine": "InformationEngine-v0",
        "causeway": "Causeway-v0",
    }
)
"""Each preset's name, and its Gymnasium id."""


def preset_path(name: str) -> Path:
    """Return the path of a preset's task file."""
    return Path(__file__).with_name(f"{name}.toml")


def preset_summary(name: str) -> str:
    """Return a preset's one-line description, which is the comment on its file's first line."""
    return preset_path(name).read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
