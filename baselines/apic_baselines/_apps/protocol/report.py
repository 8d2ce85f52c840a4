"""The lines that `apic solve` prints."""

import warnings

import numpy as np

from apic_baselines._apps.protocol.physics import ProtocolStatistics
from apic_baselines._apps.protocol.schedule import OpenLoop
from apic_baselines._evaluation.episodes import Rollout
from apic_baselines._evaluation.intervals import mean
from apic_baselines._evaluation.thermodynamics import Thermodynamics
from apic_baselines._optimum.api import optimal_cost, protocol
from apic_baselines._optimum.result import Optimum, one_percent, reference
from apic_gym import Task
from apic_gym._interface import TaskInfo, format_number
from apic_gym._interface.drawing import Quantity, quantities


def expert_lines(task: Task, played: Rollout) -> list[str]:
    """Return the lines that report the mean cost and effort of the near-optimal episodes."""
    count, work = len(played.costs), mean(played.work)
    spent = f"work {work:.5g}"
    if not TaskInfo(task).potential_control:  # A sum of squares cannot be negative.
        spent = f"effort Σ|u|²·dt {work._replace(low=max(work.low, 0.0)):.5g}"
    episodes = f"over {count} episodes (95%)" if count > 1 else "in one episode"
    lines = [f"Expert:  cost {mean(played.costs):.5g}, {spent}, {episodes}"]
    if count == 1 and TaskInfo(task).has_noise:
        lines.append("The optimum bounds the mean over the noise: see that with --episodes 64.")
    return lines


def open_loop_lines(task: Task, found: OpenLoop) -> list[str]:
    """Return the lines that say what feedback is worth, and what the protocol saves over a ramp."""
    blind, seeing = found.protocol, reference(found.with_feedback)
    unit = quantities(task).energy if TaskInfo(task).potential_control else Quantity("", "")

    def shown(value: float, digits: int = 5) -> str:
        return unit.of(format_number(value, digits))

    is_known = found.with_feedback.exact is not None
    worth = "about " * (not (is_known and blind.is_exact)) + shown(blind.cost - seeing.value, 3)
    without = "the optimum is" if blind.is_exact else "the best protocol found costs"
    lines = [
        f"Without feedback, {without} {shown(blind.cost)}. With feedback, the optimum is "
        f"{'at least ' * (not is_known)}{shown(seeing.value)}, so measuring is worth {worth}."
    ]
    if found.ramp is not None:
        saved, error = found.ramp.value - blind.cost, format_number(found.ramp.stderr, 1)
        share = f" ({format_number(100 * saved / found.ramp.value, 2)}%)" * (blind.cost > 0)
        cost = unit.of(format_number(found.ramp.value, 5) + f" ± {error}" * bool(found.ramp.stderr))
        lines.append(f"A linear ramp costs {cost}, so the protocol saves {shown(saved, 3)}{share}.")
    return lines


def energy_lines(task: Task, energies: Thermodynamics) -> list[str]:
    """Return the lines that report the work, the heat and the entropy, with their conventions."""
    unit, count = quantities(task).energy, len(energies.work)

    def shown(values: np.ndarray) -> str:
        return unit.of(f"{mean(values):.4g}")

    lines = [f"Means over {count:,} episodes (95%):"] * (count > 1)
    if TaskInfo(task).potential_control:
        lines.append(f"Work:    {shown(energies.work)}, from changing λ at fixed positions")
    else:
        lines.append(f"Work:    {shown(energies.work)} by the control force, as a Stratonovich sum")
        lines.append(f"         {shown(energies.ito_work)} as an Itô sum")
    if count > 1:
        low, high = (format_number(x, 3) for x in np.quantile(energies.work, [0.05, 0.95]))
        lines.append(f"         90% of the episodes take between {low} and {unit.of(high)}")
    if np.any(energies.other_work):
        lines.append(
            f"         {shown(energies.other_work)} by the flow and the changing potential"
        )
    lines.append(f"Heat:    {shown(energies.heat)} into the bath")
    if (produced := energies.entropy_production) is not None:
        assert energies.kT and energies.free_energy_change is not None
        # ΔF is often 0 by symmetry, which should not be shown as its rounding error.
        change = energies.kT * round(energies.free_energy_change / energies.kT, 4) + 0.0
        lines.append(
            f"Entropy: {mean(produced):.4g} k_B is produced, until equilibrium is restored, "
            f"with ΔF = {unit.of(format_number(change, 4))}"
        )
    elif energies.bath_entropy is not None:
        lines.append(f"Entropy: {mean(energies.bath_entropy):.4g} k_B is produced in the bath")
    return lines


def statistics_lines(task: Task, statistics: ProtocolStatistics) -> list[str]:
    """Return the lines that report the energy balance and the probability of arrival."""
    names, lines = quantities(task), energy_lines(task, statistics.energies)
    if statistics.arrival is not None:
        event = "stopping within the horizon"
        if statistics.radius is not None:
            radius = format_number(statistics.radius, 2)
            has_one_unit = len({axis.unit for axis in names.axes}) == 1
            radius = names.axes[0].of(radius) if has_one_unit else radius
            event = f"ending within {radius} of the target"
        # An estimate starts with its value and the two ends of its interval.
        chance, low, high = (f"{format_number(100 * x, 3)}%" for x in statistics.arrival[:3])
        interval = f" [{low}, {high}]" if statistics.episodes > 1 else ""
        lines.append(f"Arrival: a {chance}{interval} chance of {event}")
    return lines


def dt_check_line(task: Task, optimum: Optimum, effort: float) -> str:
    """Solve the task again with dt halved, and return a line that says how the optimum changes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "dt = .* is too long")  # The first solve warned of this.
        needs_exact = not TaskInfo(task).is_matched  # Such a task has no quicker bound.
        halved = task.replace(dt=task.dt / 2)
        if task.feedback:
            finer = optimal_cost(halved, effort=effort, exact=needs_exact)
        else:  # Compare the protocols themselves, and not the bounds that feedback gives.
            found = (protocol(each, effort=effort) for each in (task, halved))
            optimum, finer = (Optimum(p.cost, p.stderr, True, "", doubt=p.error) for p in found)
    change = finer.value - optimum.value
    half_dt = quantities(task).time.of(format_number(task.dt / 2, 6))
    size = format_number(abs(change), 2)
    # A percentage is meaningless if the optimum is close to zero.
    if abs(optimum.value) > 10 * one_percent(task, 0.0):
        size += f" ({format_number(round(100 * abs(change / optimum.value), 3), 2)}%)"
    text = f"dt/2:    with dt halved to {half_dt}, the optimum is {format_number(finer.value, 5)}"
    text += f", {'higher' if change > 0 else 'lower'} by {size}" if change else ", as before"
    # `doubt` is the solver's estimate of its systematic error.
    error = 2 * np.hypot(finer.stderr, optimum.stderr) + finer.doubt + optimum.doubt
    error += (finer.exact_error + optimum.exact_error) * needs_exact
    if not finer.reliable:
        return f"{text}, but NOT RELIABLE"
    return f"{text}, which is within the errors" if 0 < abs(change) <= error else text
