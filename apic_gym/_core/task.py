"""`Task`, which defines a control problem, and the checks on its arguments."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from apic_gym._core import checks
from apic_gym._core.actions import ActionSet
from apic_gym._core.actuators import Actuator, Force, action_set_of
from apic_gym._core.driven import Driven, as_driven, checked_flags, driven_of
from apic_gym._core.fields import depends_on_time
from apic_gym._core.formulas import Role
from apic_gym._core.labels import Labels, check_labels
from apic_gym._core.mobility import mobility_of
from apic_gym._core.part import PartContext, Sum, as_part
from apic_gym._core.pinning import count_pinned_by, spares_pinned
from apic_gym._core.spaces import FLAT, Space
from apic_gym._core.start_checks import check_start
from apic_gym._core.starts import FixedStart, Start, as_start, checked_positions
from apic_gym._core.temperature import DEFAULT_FRICTION, check_one_of, friction_at, is_zero
from apic_gym._core.terms import terms
from apic_gym._core.types import Field

FIELDS = ("potential", "running_cost", "terminal_cost")
NUMBERS: dict[str, checks.Sign] = {
    "diffusion": "non-negative",
    "horizon": "positive",
    "dt": "positive",
    "control_weight": "non-negative",  # Some actuators need it to be positive.
    "friction": "positive",
    "max_control": "positive",
}
# The optional arguments that go beyond fully driven particles in a flat space at rest.
OPTIONAL_DYNAMICS = ("flow", "mobility", "driven", "space", "stop")
ARGUMENTS = (
    *NUMBERS, "start", *FIELDS, *OPTIONAL_DYNAMICS, "landscapes", "labels", "actuator",
    "ambient_diffusion", "feedback", "kT",
)  # fmt: skip
ROLES: dict[str, Role] = {
    **dict.fromkeys(FIELDS, "potential or cost"),
    "flow": "flow",
    "mobility": "mobility",
    "stop": "stop",
}
_RETURN_DESCRIPTIONS = {"flow": "velocities (N, d)", "stop": "a boolean"}
_TIME_INDEPENDENT = ("terminal_cost", "mobility", "stop")
# The arguments that define the equilibrium, from which the start may be drawn.
_EQUILIBRIUM = {"potential", "actuator", "diffusion", "ambient_diffusion", "friction", "driven"}
_ZERO = Sum()
_FORCE = Force()
_MAX_LANDSCAPES = 2**24  # Single precision holds every integer only up to here.


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """A control problem: steer N particles in d dimensions for n = T/dt steps at least mean cost.

        kick   = u[k]·dt + √(2·D·dt)·ξ[k]
        x[k+1] = x[k] + (−μ·∇V/η + D·∂μ + b)·dt + √μ·kick
        cost   = Σ_k (γ/2·|u[k]|² + q(x[k]))·dt + Ψ(x[end])

    Here u is the control, ξ is standard normal noise, and ∂μ holds the derivative of each
    coordinate's mobility along that coordinate. The other symbols are listed below. V, q and Ψ are
    built-in parts, such as `DoubleWell`, or your own JAX functions from positions (N, d) to a
    scalar. Keep them smooth. A hard wall has no gradient, so it exerts no force and adjoint methods
    ignore it: use a steep, soft wall instead. V, q and b are called as `f(x, t)` if they require a
    second argument.

    A task is immutable, and it is a JAX pytree. Changing its numbers needs no recompilation, unless
    the number of steps changes.

    Args:
        potential: V. Zero if left out.
        running_cost: q. Zero if left out.
        terminal_cost: Ψ. With a running cost, a stop or a `PotentialControl`, it may be left out.
        start: positions (N, d), the path of an XYZ file, a `UniformStart`, a `GaussianStart`, an
            `EquilibriumStart`, or a function that draws positions from a JAX key.
        diffusion: D, one number for the noise on the driven coordinates.
        horizon: T, a multiple of dt.
        dt: the time step.
        control_weight: γ.
        friction: η.
        kT: the thermal energy, in place of `friction`, which is then kT/D by Einstein's relation.
            `replace` keeps this temperature when it changes D, unless the new D is 0.
        max_control: the control that an action of 1 stands for, on each coordinate.
        flow: b, a function from positions to velocities (N, d). It need not be a gradient.
        mobility: μ > 0, as an array that broadcasts to (N, d), or a function that returns one.
        driven: booleans that broadcast to (N, d). Coordinates marked false get neither control nor
            the noise of `diffusion`.
        space: a `Periodic` box, a `Sphere` or a `Surface`. Flat if left out.
        stop: a function from positions to a boolean. The episode ends as soon as a step leads to
            positions at which it is true.
        landscapes: with `PinnedWells`, whose wells are placed at random in each episode, the number
            of distinct placements to draw from. None sets no limit. `evaluate` uses other, held-out
            placements.
        labels: names and units to display. They are dropped when JAX flattens the task.
        actuator: what an action does and what it costs. `Force()` gives the equations above.
            The others are `SharedForce`, `Propulsion`, `Choices`, `PotentialControl` and subclasses
            of `Actuator`.
        ambient_diffusion: Dₐ ≥ 0, as an array that broadcasts to (N, d). It adds the independent
            noise √μ·√(2·Dₐ·dt)·ζ, whether or not a coordinate is driven, and Dₐ·∂μ to the drift.
        feedback: if false, the observation is the elapsed fraction k/n alone. A policy is then an
            open-loop protocol.
    """

    potential: Field = _ZERO
    running_cost: Field = _ZERO
    terminal_cost: Field = None  # type: ignore[assignment]
    start: Any
    diffusion: float
    horizon: float
    dt: float
    control_weight: float = 1.0
    friction: float = DEFAULT_FRICTION
    max_control: float = 10.0
    flow: Field | None = None
    mobility: Any = 1.0
    driven: Any = None
    space: Space | None = None
    stop: Field | None = None
    labels: Labels | None = None
    landscapes: int | None = None
    actuator: Actuator = _FORCE
    ambient_diffusion: Any = 0.0
    feedback: bool = True
    kT: float | None = None
    n_steps: int = dataclasses.field(init=False, repr=False)
    """n = T/dt."""
    shape: tuple[int, int] = dataclasses.field(init=False, repr=False)
    """(N, d)."""

    def __post_init__(self) -> None:
        has_other_aim = self.stop is not None or getattr(self.actuator, "_is_potential", False)
        if self.terminal_cost is None and not has_other_aim and not [*terms(self.running_cost)]:
            raise TypeError("terminal_cost must be given, unless there is a running_cost or a stop")
        check_one_of(self.kT, self.friction)
        self._check(ARGUMENTS)

    def _check(self, names: Collection[str]) -> None:
        """Check the arguments in `names`, and update the attributes that are derived from them.

        Each checked argument is stored back in its standard form, such as a float. The task is
        frozen, so this writes to `vars(self)`. Only changed arguments need checking, and the others
        may be JAX tracers.
        """
        state = vars(self)
        if "diffusion" in names:
            _refuse_array_of_diffusions(self.diffusion)
        if {"control_weight", "actuator"} & {*names}:
            _check_control_weight(self)
        for name in (name for name in NUMBERS if name in names):
            state[name] = checks.number(name, state[name], NUMBERS[name])
        if self.kT is not None and {"kT", "diffusion"} & {*names}:
            state["kT"] = checks.number("kT", self.kT, "positive")
            state["friction"] = friction_at(state["kT"], self.diffusion)
            names = {*names, "friction"}
        if "feedback" in names:
            state["feedback"] = checks.flag("feedback", self.feedback)
        if "horizon" in names or "dt" in names:
            state["n_steps"] = checks.whole_steps(self.horizon, self.dt)
            state["_dt_rounding"] = self.dt / float(np.float32(self.dt)) - 1  # See `time_of`.
        if "diffusion" in names or "dt" in names:
            _check_noise(self)
        if "start" in names:
            if not callable(self.start):
                state["start"] = checked_positions("start", self.start)
            state["_start"] = as_start(self.start)
            state["shape"] = start_of(self).shape
        if "start" in names or "space" in names:
            _check_space(self)
            names = ARGUMENTS  # The other arguments must fit the new start and space.
        if "labels" in names:
            check_labels(self.labels, self.shape[1])
        if "driven" in names:
            state["driven"], state["_driven"] = _checked_driven(self)
        if "driven" in names or "actuator" in names:
            _check_actuator(self)
        if "ambient_diffusion" in names:
            state["ambient_diffusion"] = _checked_ambient(self.ambient_diffusion, self.shape)
        for name in (name for name in ROLES if name in names):
            state[name] = _checked_field(self, name)
        if "landscapes" in names and self.landscapes is not None:
            state["landscapes"] = checks.count("landscapes", self.landscapes)
            if state["landscapes"] > _MAX_LANDSCAPES:
                raise ValueError(f"landscapes must be at most {_MAX_LANDSCAPES:,}, or None")
        if {*ROLES, "driven", "landscapes", "actuator"} & {*names}:
            _check_pinned(self)
        if _EQUILIBRIUM & {*names} and (start := start_of(self)._for_task(self)) is not None:
            state["start"] = state["_start"] = start
        if "stop" in names or "mobility" in names:
            check_task_start(self, at_once=False)

    @property
    def action_size(self) -> int:
        """The length of an action: for `Force`, the driven coordinates. It is 1 if discrete."""
        return action_set_of(self).size

    @property
    def beta(self) -> float:
        """β = 1/(2γD), the inverse temperature of the path weights. Infinite at D = 0."""
        temperature = 2 * self.control_weight * self.diffusion
        return math.inf if isinstance(temperature, float) and not temperature else 1 / temperature

    def replace(self, **changes: Any) -> "Task":
        """Return a copy with some arguments changed."""
        for name in changes:
            if name not in ARGUMENTS:
                raise TypeError(f"a task has no {name!r}: choose from {', '.join(ARGUMENTS)}")
        if "friction" in changes:
            check_one_of(changes.setdefault("kT", None), changes["friction"])
        elif is_zero(changes.get("diffusion")):  # No temperature is left, so keep the friction.
            changes.setdefault("kT", None)
        task = _copy(self, changes)
        task._check(changes)
        return task

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        return self  # Gymnasium copies an env's arguments, and a copied function compiles anew.

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Split the task into its numeric children and its static structure, for JAX.

        Plain functions are wrapped as `Part`s, which are pytrees. `labels` is dropped. The order of
        the children must match `tree_unflatten`.
        """
        state = vars(self)
        fields = (as_part(state[name]) for name in FIELDS)
        numbers = (state[name] for name in (*NUMBERS, "_dt_rounding"))
        flow, stop = (None if each is None else as_part(each) for each in (self.flow, self.stop))
        world = flow, mobility_of(self), self.space, stop, self.landscapes, self.actuator
        structure = self.n_steps, self.shape, driven_of(self), action_set_of(self), self.feedback
        start = start_of(self)._computed()
        return (*fields, *numbers, *world, self.kT, ambient_of(self), start), structure

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], children: tuple[Any, ...]) -> "Task":
        """Rebuild a task from the result of `tree_flatten`, without checking it again."""
        task = object.__new__(cls)
        state = vars(task)
        start = children[-1]
        world = "flow", "mobility", "space", "stop", "landscapes", "actuator"
        names = (*FIELDS, *NUMBERS, "_dt_rounding", *world, "kT", "ambient_diffusion", "_start")
        state.update(zip(names, children, strict=True))
        names = "n_steps", "shape", "_driven", "_action_set", "feedback"
        state.update(zip(names, structure, strict=True))
        # `_start` and `_driven` are the internal forms. Recover the public arguments from them.
        state["start"] = start.centre if isinstance(start, FixedStart) else start
        state["driven"] = None if state["_driven"] is None else state["_driven"].mask
        for name in "mobility", "ambient_diffusion":  # `tree_flatten` stores a default as None.
            if state[name] is None:
                state[name] = getattr(Task, name)
        return task


def start_of(task: Task) -> Start:
    """Return the task's start as a `Start` distribution, in whichever form it was given."""
    return vars(task)["_start"]


def detached(task: Task) -> Task:
    """Return the same task, whose friction and start no longer follow its other arguments.

    An algorithm that varies a task, as annealing does, uses this to vary only what it names.
    """
    start = start_of(task)._detached()
    if start is start_of(task):
        return task if task.kT is None else _copy(task, {"kT": None})
    return _copy(task, {"kT": None, "start": start, "_start": start})


def _copy(task: Task, changes: dict[str, Any]) -> Task:
    copy = object.__new__(type(task))
    vars(copy).update(vars(task) | changes)
    return copy


def space_of(task: Task) -> Space:
    """Return the task's space, which is flat space if none was given."""
    return task.space or FLAT


def ambient_of(task: Task) -> Any:
    """Return the task's ambient diffusion, or None if it has none."""
    ambient = task.ambient_diffusion
    return None if type(ambient) is float and not ambient else ambient


def driven_mask(task: Task) -> np.ndarray:
    """Return whether the control acts on each coordinate, as booleans (N, d)."""
    return np.broadcast_to(True if task.driven is None else task.driven, task.shape)


def count_pinned(task: Task) -> int:
    """Return how many of the last particles are pinned.

    A pinned particle never moves. It only marks the position of a well, which each episode draws
    anew.
    """
    return count_pinned_by(task.potential)


def is_time_independent(task: Task) -> bool:
    """Return whether the task's potential, running cost and flow are all independent of time."""
    return not any(map(depends_on_time, (task.potential, task.running_cost, task.flow)))


def check_task_start(task: Task, at_once: bool = True) -> None:
    """Check the task's start against its surface, its mobility and its stopping region.

    If `at_once` is false, the checks that would start JAX are left for the task's first use.
    """
    check_start(start_of(task), task.space, task.stop, mobility_of(task), at_once)


def _refuse_array_of_diffusions(diffusion: Any) -> None:
    if isinstance(diffusion, list | tuple) or getattr(diffusion, "shape", ()) != ():
        raise TypeError(
            "diffusion must be a number, but is an array: to give each coordinate its own noise, "
            "set diffusion to 0 and pass the array as ambient_diffusion"
        )


def _checked_ambient(ambient: Any, shape: tuple[int, int]) -> Any:
    """Check the ambient diffusion, and return it as a float or an array. All zeros become 0.0."""
    values = checks.array("ambient_diffusion", ambient, (0, 1, 2), "non-negative")
    checks.broadcast("ambient_diffusion", values, shape)
    if isinstance(values, np.ndarray) and not (values.ndim and values.any()):
        return float(values.max())
    return values


def _check_control_weight(task: Task) -> None:
    """Check that there is an actuator, and that a force which can have any size has a price."""
    if not isinstance(task.actuator, Actuator):
        raise TypeError(
            "actuator must be Force(), SharedForce(…), Propulsion(…), Choices(…), "
            f"PotentialControl(…) or your own Actuator, but is {task.actuator!r}"
        )
    if task.actuator._is_scaled_force:
        checks.number("control_weight", task.control_weight, "positive")


def _check_actuator(task: Task) -> None:
    """Store the task's set of actions, and check that its actuator fits it."""
    try:
        vars(task)["actuator"] = task.actuator._bind(task)
        vars(task)["_action_set"] = ActionSet.of_space(task.actuator.action_space(task))
        task.actuator._check(task)
    except (ValueError, NotImplementedError) as error:
        raise ValueError(f"actuator: {error}") from error.__cause__


def _check_noise(task: Task) -> None:
    """Refuse a positive diffusion whose noise would round to 0 in single precision.

    The simulation would have no noise, while the optimal cost would be computed for a task with
    noise.
    """
    if type(task.diffusion) is float and type(task.dt) is float and task.diffusion > 0:
        checks.number("diffusion", task.diffusion, "positive")
        checks.number("2·diffusion·dt", 2 * task.diffusion * task.dt, "positive")


def _check_space(task: Task) -> None:
    """Check that the task's space is a `Space`, and suits the particles' number of coordinates."""
    if not isinstance(space_of(task), Space):
        kind = type(task.space).__name__
        raise TypeError(f"space must be a Periodic, a Sphere or a Surface, but is of type {kind}")
    try:
        space_of(task).check(task.shape[1])
    except ValueError as error:
        raise ValueError(f"space: {error}") from error.__cause__


def _check_pinned(task: Task) -> None:
    """Raise ValueError if the task misuses pinned particles.

    Pinned particles are the task's last particles. They never move, and only mark the centres of
    the wells of a `PinnedWells` part, which must belong to the potential. The control must not act
    on them, and no other part may depend on them. The argument `landscapes`, the number of random
    placements of the wells, is refused if there are no pinned particles.
    """
    for cost in task.running_cost, task.terminal_cost:
        if count_pinned_by(cost):
            raise ValueError("pinned wells can only be part of the potential")
    pinned = count_pinned(task)
    if not pinned:
        if task.landscapes is not None:
            raise ValueError(
                "landscapes needs pinned wells in the potential: see random-landscapes"
            )
        return
    free = task.shape[0] - pinned
    task.actuator._for_first_particles(free)  # A user's actuator raises an error here.
    if driven_mask(task)[free:].any():
        raise ValueError(f"the last {pinned} particles are pinned wells: set driven false for them")
    for name in (name for name in ROLES if callable(getattr(task, name))):
        for term in terms(getattr(task, name)):
            if not spares_pinned(term, task.shape[0], pinned):
                raise ValueError(
                    f"{name} would act on the pinned wells too: limit each of its parts to "
                    f"particles = {[*range(free)]}, in Python with Only"
                )


def _checked_driven(task: Task) -> tuple[np.ndarray | None, Driven | None]:
    """Return the checked `driven` argument and its `Driven` mask, which is None if all are true."""
    if task.driven is None:
        return None, None
    flags = checked_flags(task.driven)
    checks.broadcast("driven", flags, task.shape)
    return flags, as_driven(np.broadcast_to(flags, task.shape))


def _checked_field(task: Task, name: str) -> Any:
    """Check the argument `name`, a function of the positions, and return what the task stores.

    `name` is "potential", "running_cost", "terminal_cost", "flow", "mobility" or "stop". The result
    is the default if the argument is None. Otherwise it is the argument itself, or a copy that has
    been adapted to the task's start and space. Only the mobility may also be a constant.
    """
    function, start = getattr(task, name), start_of(task)
    if function is None:
        return _ZERO if name in FIELDS else getattr(Task, name)
    if name == "mobility" and not callable(function):
        return _checked_mobility(function, task.shape)
    if not callable(function):
        result = _RETURN_DESCRIPTIONS.get(name, "a scalar")
        raise TypeError(
            f"{name} must be a function from positions (N, d) to {result}, "
            f"but is of type {type(function).__name__}"
        )
    if name in _TIME_INDEPENDENT and depends_on_time(function):
        raise ValueError(f"{name} cannot depend on time: only potential, running_cost and flow can")
    part = as_part(function)
    try:
        bound = part._bind(PartContext(ROLES[name], start, start.centre, space_of(task)))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error.__cause__
    return function if bound is part else bound


def _checked_mobility(mobility: Any, shape: tuple[int, int]) -> Any:
    """Check a constant mobility, and return it as a float or an array."""
    values = checks.array("mobility", mobility, (0, 1, 2), "positive")
    checks.broadcast("mobility", values, shape)
    return float(values) if isinstance(values, np.ndarray) and not values.ndim else values
