"""How an algorithm declines."""


class Unsuited(ValueError):
    """It cannot serve this task, for the reason given. A comparison goes on without it."""
