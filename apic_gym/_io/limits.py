"""Size limits for input files. Each is far above real use, and is checked before allocating."""

TASK_BYTES = 64_000_000  # Enough for the largest grid, encoded in base 64.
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
    """Raise ValueError if `amount` exceeds `limit`.

    In the message, `what` names the things that were counted, and `remedy` says what to do.
    """
    if amount > limit:
        shown = f"{amount:,.0f}" if amount < 1e15 else "too many"
        raise ValueError(f"{shown} {what}, over the limit of {limit:,}: {remedy}")


def check_grid(points: int) -> None:
    """Refuse a grid with too many points."""
    check("grid points", points, GRID_POINTS, "crop the grid, or make it coarser")
