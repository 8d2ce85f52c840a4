"""The tuning of the learned guide: its network and its training."""

from typing import NamedTuple


class NetworkSettings(NamedTuple):
    """The size of the network, and which structure of the task it uses.

    The network treats the task as U units of equal dimension: particles, or else single
    coordinates. All units share its weights.

    Attributes:
        width, depth: the features in each hidden layer, and the number of such layers. In a few
            minutes on a CPU, a larger network learns less.
        map_points: the network learns a table of features over a unit's position. These are its
            points on each axis for units of 1, 2 and 3 dimensions: as many as training can fill.
        noise_gain: scales the output that narrows the noise. It is small, because a change of a
            few percent in every step adds up over a path.
        shares_kinds: whether interchangeable units look the same to the network, so that it covers
            all their permutations.
        uses_links: whether a unit sees the features of the units that exert a force on it.
        long_chain: on a uniform chain of at least this many units, the network is not told which
            site is which. A shorter chain has so few sites that it can learn each one.
        chain_ranges: the distances, in links, over which the sites of such a chain also see each
            other, so that two domain walls can interact.
    """

    width: int = 32
    depth: int = 2
    map_points: tuple[int, ...] = (48, 48, 16)
    noise_gain: float = 0.3
    shares_kinds: bool = True
    uses_links: bool = True
    long_chain: int = 20
    chain_ranges: tuple[float, ...] = (2.5, 6.0)


class TargetSettings(NamedTuple):
    """How paths sampled under the learned feedback law (the guide) become regression targets.

    The targets come from the adjoint, which is the gradient of a path's remaining cost with respect
    to its positions.

    Attributes:
        tempering: paths count in the loss by their importance weight to this power. At 0 the guide
            settles on one of several equal routes, and at 1 a single path dominates the batch.
        uniform_fraction: this fraction of uniform weights is mixed in, so that low-weight paths
            still contribute to the loss.
        paths_per_start: with a random start, the number of paths that share each start. Only their
            weights can be compared with each other.
        paths_per_origin: the same when training from given states, which differ far more.
        adjoint_memory: the adjoint is pulled towards the guide's own gradient, with this time
            constant as a fraction of the horizon.
        free_final_time: whether the adjoint of a path that stops includes the gain from stopping
            sooner.
        charges_misses: whether it also includes the cost of the paths that just miss the stop.
    """

    tempering: float = 0.3
    uniform_fraction: float = 0.5
    paths_per_start: int = 8
    paths_per_origin: int = 4
    adjoint_memory: float = 0.25
    free_final_time: bool = True
    charges_misses: bool = True


class TrainingSettings(NamedTuple):
    """The training of a feedback law, in rounds that each draw a batch of paths and fit to it.

    Attributes:
        targets: how the paths become a regression target.
        paths: the paths in a batch. Fewer would leave the vector registers idle.
        updates, steps_per_update: the number of updates in a round, and the time steps of every
            path that each update sees. The updates then take about as long as drawing the batch.
        learning_rate: the peak rate for a network that is new, or has demonstrations to imitate.
        fine_learning_rate: the peak rate for a network that is only trained further.
        warm_up_rounds: the learning rate rises over these, while the optimiser gathers statistics.
        constant_fraction: after this fraction of the rounds, the rate falls linearly to zero.
        annealing_fraction: the fraction of the rounds that train on an easier task.
        imitation_fraction: the fraction of the rounds that imitate demonstrations, if any exist.
        demonstration_batches: the number of batches of demonstrations to draw.
        huber_threshold: the usual error of a target. Larger errors arise at the border between two
            routes, and count linearly in the loss.
        preconditions: whether the optimiser is SOAP. Otherwise it is Adam.
    """

    targets: TargetSettings = TargetSettings()
    paths: int = 32
    updates: int = 24
    steps_per_update: int = 4
    learning_rate: float = 0.005
    fine_learning_rate: float = 0.0015
    warm_up_rounds: int = 5
    constant_fraction: float = 1 / 3
    annealing_fraction: float = 0.5
    imitation_fraction: float = 0.15
    demonstration_batches: int = 4
    huber_threshold: float = 0.3
    preconditions: bool = True
