"""The exception by which an algorithm declines a task."""


class Unsuited(ValueError):
    """An algorithm does not apply to this task, for the reason given in the message.

    The solver then tries its next method, and a comparison goes on without the algorithm.
    """
