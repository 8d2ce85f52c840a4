"""The tuning of guided sampling."""

from typing import NamedTuple

from apic_baselines._optimum.learning.settings import NetworkSettings, TrainingSettings
from apic_baselines._optimum.learning.training import AnnealingSchedule
from apic_baselines._optimum.routes.search import SearchSettings


class Stage(NamedTuple):
    """A period of training the networks, and then of sampling. The method can stop after it.

    Times are nominal seconds of one core. They are computed from a count of operations and not
    read from a clock, so that a seed always gives the same result.

    Attributes:
        is_new: whether the networks start from scratch, or else continue from the stage before.
        rounds: the most rounds of training that are useful.
        training_seconds, sampling_seconds: the most time for each.
        largest_gap: the method may stop here only if the best proposal's paths cost at most this
            many percent more than the estimated optimum.
    """

    is_new: bool
    rounds: int
    training_seconds: float
    sampling_seconds: float
    largest_gap: float = 0.0


class Recipe(NamedTuple):
    """How one independent attempt at training differs from another, besides its seed.

    Attributes:
        annealing: how the task is made easier at the start of training.
        may_use_regulator: whether the network may build on the linear-quadratic regulator. That
            heads for just one minimum of the terminal cost, so one attempt does without it.
    """

    annealing: AnnealingSchedule
    may_use_regulator: bool


class SampleSettings(NamedTuple):
    """How an importance sample grows.

    Attributes:
        first_paths, fewest_paths: the sample's usual size before it grows, and its least size.
        first_starts, fewest_starts: the same for its number of starts, if they are random.
        precision: the standard error to reach, as a fraction of the tolerance.
        even_fraction: this fraction of the paths is spread evenly over the proposals, so that one
            that did badly in the trial by chance is still sampled.
    """

    first_paths: int = 4096
    fewest_paths: int = 256
    first_starts: int = 16
    fewest_starts: int = 4
    precision: float = 0.1
    even_fraction: float = 0.15


class SamplingSettings(NamedTuple):
    """The tuning of importance sampling under learned feedback laws (guides).

    F is the optimal cost. An attempt is one independent run of training and search, and a route is
    a locally optimal noise-free trajectory.

    Attributes:
        stages: easy tasks end after the first. All three take up to four minutes on two cores.
        fewest_rounds: the least training in a stage. Even a huge task gains from this much.
        worthwhile_rounds: if the last stage cannot afford this many, only the first stage runs.
        finest_percent: when a guide's excess cost is measured in percent of F, one percent counts
            as at least this many times 1/β. No training brings the excess below a few times that.
        recipes: one for each attempt.
        restarts: whether the attempt with the higher value starts over, if the two still disagree
            before the last stage.
        route_starts: with a random start, the number of starts from which to search for routes.
        routes: the most routes that an attempt keeps. Every path is weighed under every proposal,
            which takes time.
        tries_stiff_feedback: whether a route's proposal may use stiffer feedback than the best
            policy around that route has.
        missed_log_weight: a guide misses a path if the path's importance weight under that guide
            alone would be more than e to this power times the mean.
        imitation_threshold: a trained network imitates the routes that it misses only if they hold
            this fraction of the weight, since imitation undoes some of its fine tuning.
        negligible_weight: a route is dropped if it adds less than this fraction of the weight.
        imitates_at_first: whether a new network begins by imitating the routes, on a task with a
            stop or with undriven coordinates.
        symmetrises: whether the learned guide also takes its images under the task's symmetries.
        builds_on_simple_guide: whether the network corrects the best of a few simple guides, or
            else starts from no control.
        search, network, training, sample: the settings of these steps.
    """

    stages: tuple[Stage, ...] = (
        Stage(is_new=True, rounds=100, training_seconds=5, sampling_seconds=10, largest_gap=2),
        Stage(is_new=True, rounds=500, training_seconds=30, sampling_seconds=20, largest_gap=3),
        Stage(is_new=False, rounds=1000, training_seconds=55, sampling_seconds=65),
    )
    fewest_rounds: int = 10
    worthwhile_rounds: int = 50
    finest_percent: float = 0.05
    recipes: tuple[Recipe, ...] = (
        Recipe(AnnealingSchedule(friction=10), may_use_regulator=True),
        Recipe(AnnealingSchedule(friction=4, diffusion=2), may_use_regulator=False),
    )
    restarts: bool = True
    route_starts: int = 4
    routes: int = 8
    tries_stiff_feedback: bool = True
    missed_log_weight: float = 5.0
    imitation_threshold: float = 0.2
    negligible_weight: float = 0.01
    imitates_at_first: bool = True
    symmetrises: bool = True
    builds_on_simple_guide: bool = True
    search: SearchSettings = SearchSettings()
    network: NetworkSettings = NetworkSettings()
    training: TrainingSettings = TrainingSettings()
    sample: SampleSettings = SampleSettings()
