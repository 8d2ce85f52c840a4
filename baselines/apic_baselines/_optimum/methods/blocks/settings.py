"""The tuning of the search for independent blocks."""

from typing import NamedTuple


class BlockSettings(NamedTuple):
    """When a task counts as a sum of independent parts (blocks), and two blocks as copies.

    A block's fields are its drift, running cost and terminal cost.

    Attributes:
        coupling: an entry of a Hessian below this fraction of its largest one is taken for
            rounding, and does not couple two coordinates.
        sum_tolerance: the relative error within which the blocks' fields must add up to the task's.
            Rotated axes are found only this accurately. What remains is added to the error.
        copy_tolerance: the relative difference within which two blocks have the same fields.
        far_copy_tolerance: the same far from the paths, where rounding errors are larger.
        start_tolerance: two blocks start alike if their starts differ by less than this fraction
            of the distance that a particle travels. Their optima differ by about twice as much.
        rotation_tries: how often to look for rotated axes along which a subspace splits. One try
            can fail, if two eigenvalues are close by chance.
    """

    coupling: float = 1e-4
    sum_tolerance: float = 1e-2
    copy_tolerance: float = 3e-4
    far_copy_tolerance: float = 3e-3
    start_tolerance: float = 1e-4
    rotation_tries: int = 3
