"""What a file may ask for. Each limit is far above real use, and is checked before allocating."""

TASK_BYTES = 64_000_000  # Room for the largest grid, packed.
TASK_ENTRIES = 2_000_000
NESTING = 16
PARTS = 100
PARTICLES = 100_000
COORDINATES = 1_000_000
SPRINGS = 10_000_000
STEPS = 1_000_000
GRID_BYTES = 128_000_000
GRID_POINTS = 5_000_000


def check(what: str, amount: float, limit: int, remedy: str) -> None:
    """Refuse an `amount` of `what` that is over its `limit`."""
    if amount > limit:
        shown = f"{amount:,.0f}" if amount < 1e15 else "too many"
        raise ValueError(f"{shown} {what}, over the limit of {limit:,}: {remedy}")


def check_grid(points: int) -> None:
    """Refuse a grid with too many points."""
    check("grid points", points, GRID_POINTS, "crop the grid, or make it coarser")
