"""The maintenance interval that earns the most per unit of time."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbp_baselines.interval.assumptions import (
    CONTINUOUS,
    DECISION_TIMES,
    Monitoring,
    is_trusted,
    outside_seen,
    rates_seen,
    stored_warnings,
)
from cbp_baselines.interval.long_run import LongRun, long_run
from cbp_baselines.interval.periodic import PeriodicProfitRates
from cbp_baselines.optimum import solve
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import optional_work
from cbp_baselines.solvers.solution import Solution, UnsolvableError, scaled_tolerance
from cbp_baselines.theory import theory_of
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, unwrap, warn_of_own_step
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem

_MAX_WIDENINGS = 25
_WIDENING = 4
_NARROWING = 16
_FINEST_TOLERANCE = 1e-8  # As a share of the profit's scale
_SHORTEST_SHOCKS = 1e-6  # With free maintenance, the shortest interval searched expects this many at the top rate.
_COARSE = 2e-3  # An error in the profit rate above this share of the revenue's range is warned of.
_SHOWN = 3  # The curve runs to this many times the best or the age-based interval.

_NEVER_REPAYS = "The profit rate rises with the interval for ever: production never repays a maintenance."
_FREE = "Maintaining a new machine is free, and no interval earns more than ever shorter ones do."

# The search within one solution.
_FIRST_HORIZONS = 257
_SPLITS = 5
_MAX_PARTS = 16
_MAX_NEW_HORIZONS = 20_000  # In one split. Only a profit rate that is all but flat needs more.


@dataclass(frozen=True)
class Interval:
    """The best interval between maintenances, as `best_interval` returns it.

    The `sequential_*` fields are the paper's other way: set the interval by age-based maintenance at the base
    rate, then produce optimally. They are None unless there is one known machine with two costs and a finite best age.

    Attributes:
        horizon: The best interval, or None where none is best.
        profit_rate: What it earns per unit of time.
        sequential_horizon: The age-based interval.
        sequential_profit_rate: What that earns per unit of time.
        note: Why no interval is best, if so.
        horizons: Intervals around those two, shape (points,). Under continuous monitoring there are 200.
        profit_rates: What each of them earns per unit of time.
        first_rate: The production rate that a new machine starts the best interval at. In a fleet, the highest.
        monitoring: "continuous", "periodic", or "decision times" for the spacing of an env's own.
        inspect_every: The time between two readings, or 0 under continuous monitoring.
        trusted: False where the scenario's fit plainly disagrees with its log. The first warning then says how.
        warnings: What to know before acting on it. The fit's come first.
        defaults: The arguments that the interval rests on, and that were never given.

    Example:
        >>> found = best_interval("CBP-v0")
        >>> round(found.profit_rate, 3), round(found.sequential_profit_rate, 3)
        (0.829, 0.808)
    """

    horizon: float | None
    profit_rate: float | None
    sequential_horizon: float | None
    sequential_profit_rate: float | None
    note: str | None
    horizons: Array = field(repr=False, compare=False)
    profit_rates: Array = field(repr=False, compare=False)
    first_rate: float | None = None
    monitoring: str = CONTINUOUS
    inspect_every: float = 0.0
    trusted: bool = True
    warnings: list[str] = field(default_factory=list, hash=False)
    defaults: list[str] = field(default_factory=list, hash=False)

    def to_dict(self) -> dict[str, Any]:
        """The fields in JSON's types, without the two arrays."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, np.ndarray)}


@dataclass(frozen=True)
class _Peak:
    """The best horizon of a range, its profit rate, and the solution that holds it."""

    solution: Solution
    horizon: float
    profit_rate: float

    @property
    def error(self) -> float:
        return self.solution.error / self.horizon


def best_interval(env: EnvLike, *, inspect_every: float | None = None) -> Interval:
    """Find the interval between maintenances that maximises the optimal profit per unit of time.

    Args:
        env: An id, a scenario file or an env that `solve` takes. Its own `horizon` plays no part.
        inspect_every: The time between readings, from new. 0 means continuous monitoring. By default an env with
            `react_to_shocks=False` keeps the spacing of its decision times, and any other takes the scenario's value,
            or 0 where it has none.

    Returns:
        The best interval and its profit rate, beside those of age-based maintenance. Of several peaks it is the
        highest, to within the solver's error. A warning says so if that error is large, or if longer intervals
        could not be ruled out.

    Raises:
        InputError: The problem is beyond the solver, as a fleet under inspection is, or caps the risk.

    Example:
        >>> round(best_interval("CBP-v0").horizon, 2)
        7.57
        >>> best_interval("CBP-v0", inspect_every=4).profit_rate < best_interval("CBP-v0").profit_rate
        True
    """
    unwrapped = unwrap(env)
    if not unwrapped.problem.has_levels:
        raise InputError(
            f"best_interval needs the model of CBP-v0, and {unwrapped.scenario.id} is a declared system. Compare "
            "solve at a few horizons."
        )
    warn_of_own_step(unwrapped)
    if unwrapped.problem.contexts:
        raise InputError("Each context has its own best interval. Ask on CBP-v0, with one of env.unwrapped.contexts.")
    if unwrapped.problem.max_failure_probability is not None:
        raise InputError(
            "The best interval is not solved under max_failure_probability, which caps the risk over one horizon. "
            "Leave the cap out, or compare solve at a few horizons."
        )
    scenario = unwrapped.scenario
    monitoring = Monitoring.of(scenario, inspect_every)
    problem = replace(unwrapped.problem, horizon=2 * unwrapped.problem.failure_level / unwrapped.problem.top_intensity)
    warning_texts = stored_warnings(scenario)
    if monitoring.kind == DECISION_TIMES and theory_of(problem).inspected_values is None:
        monitoring = Monitoring(CONTINUOUS, 0.0)
        warning_texts.append(
            "The env's decision times are ignored: this variant is solved only for continuous monitoring."
        )
    with track_progress("Seeking the best interval"):
        found = _periodic(problem, monitoring.spacing) if monitoring.spacing else _continuous(problem)
    if found.first_rate is not None and outside_seen(scenario, np.array(found.first_rate)):
        warning_texts.append(f"This interval starts at rate {found.first_rate:.4g}, but {rates_seen(scenario)}.")
    return replace(
        found,
        monitoring=monitoring.kind,
        inspect_every=monitoring.spacing,
        trusted=is_trusted(scenario),
        warnings=warning_texts,
        defaults=[name for name in scenario.fit.get("defaults", []) if name != "horizon"],
    )


def _age_based(problem: Problem) -> float | None:
    sequential_interval = theory_of(problem).sequential_interval
    return sequential_interval(problem) if sequential_interval else None


def _periodic(problem: Problem, spacing: float) -> Interval:
    """Under periodic inspection. The search starts from the problem's horizon."""
    theory = theory_of(problem)
    schedule = theory.schedule
    inspected_values = theory.inspected_values
    if schedule is None or inspected_values is None:
        if problem.hides_level:
            raise InputError(
                "Periodic inspection reads the wear level, which this env hides. Use CBP-v0, or --inspect-every 0."
            )
        raise InputError(
            "This env's best interval is known only under continuous monitoring. Ask with --inspect-every 0."
        )
    bounds = long_run(problem)
    rates = PeriodicProfitRates(lambda horizons: inspected_values(problem, spacing, horizons), spacing, bounds)
    age = _age_based(problem)
    age_profit_rate = None if age is None else rates.at(age).item()
    note = _search_periodic(problem, rates, bounds, spacing)
    horizon = profit_rate = first_rate = None
    if note is None:
        horizon, profit_rate = rates.best()
        first_rate = float(schedule(replace(problem, horizon=horizon), spacing).rates[0, 0])
    horizons, profit_rates = rates.curve()
    shown = horizons <= _SHOWN * max(horizon or np.inf, age or 0)
    return Interval(horizon, profit_rate, age, age_profit_rate, note, horizons[shown], profit_rates[shown], first_rate)


def _search_periodic(problem: Problem, rates: PeriodicProfitRates, bounds: LongRun, spacing: float) -> str | None:
    """Fill `rates` in. The result is the reason that no interval is best, if so."""
    is_free = problem.costs[0] == 0
    if bounds.never_repays and not is_free:
        rates.at(np.linspace(0.1, 1, 10) * problem.horizon)  # For the figure
        return _NEVER_REPAYS
    shortest = min(_shortest(problem, bounds), spacing)
    is_settled = rates.search(shortest, problem.horizon)
    if not is_settled:
        _warn_of_longer(rates.longest, bounds)
    _, profit_rate = rates.best()
    if is_free and rates.at(shortest).item() >= profit_rate - bounds.error:
        return _FREE
    if profit_rate <= bounds.wearless_revenue + bounds.error:
        return _no_gain(rates.longest, is_settled)
    return None


def _continuous(problem: Problem) -> Interval:
    """Under continuous monitoring. The search starts from the problem's horizon."""
    first = solve(problem)
    peak, note = _search(first)
    solution = peak.solution if peak else first
    horizon = peak.horizon if peak else None
    profit_rate = peak.profit_rate if peak else None
    first_rate = None
    if peak:
        new = problem.usual_state(np.zeros((1, problem.machines), np.int64), np.array([peak.horizon]))
        first_rate = float(solution.rates(new).max())
    age = _age_based(problem)
    age_profit_rate = None
    if age is not None:
        if age > solution.problem.horizon:
            solution = solve(replace(problem, horizon=1.5 * age))
        age_profit_rate = float(_profits(solution, np.array([age]))[0]) / age
    longest_shown = min(solution.problem.horizon, _SHOWN * max(horizon or np.inf, age or 0))
    horizons = longest_shown * np.linspace(0.005, 1, 200)
    profit_rates = _profits(solution, horizons) / horizons
    return Interval(horizon, profit_rate, age, age_profit_rate, note, horizons, profit_rates, first_rate)


def _profits(solution: Solution, horizons: Array) -> Array:
    """The optimal profit of new machines over each horizon. One solution holds every shorter one."""
    problem = solution.problem
    new = problem.usual_state(np.zeros((horizons.size, problem.machines), np.int64), horizons)
    return solution.values(replace(new, base_rate=None))  # A base rate is yet to be drawn.


def _search(first: Solution) -> tuple[_Peak | None, str | None]:
    """The highest peak of the profit rate, or the reason that there is none."""
    problem = first.problem
    bounds = long_run(problem)
    is_free = problem.costs[0] == 0
    if bounds.never_repays and not is_free:
        return None, _NEVER_REPAYS
    shortest = _shortest(problem, bounds)
    peak, finest = _narrow(first, shortest, bounds)
    peak, longest, is_settled = _widen(first, peak, bounds)
    if not is_settled:
        _warn_of_longer(longest, bounds)
    resolution = peak.solution.error / peak.solution.problem.horizon
    if resolution > _COARSE * (bounds.top_revenue - problem.idle_revenue) > 0:
        warnings.warn(
            f"Profit rates are known only to within {peak.error:.2g} here, since the largest cost dwarfs the revenue. "
            "The best interval may be another. Lower that cost: one that is avoided anyway changes little.",
            stacklevel=4,  # At the caller of `best_interval`
        )
    if is_free and _profits(finest, np.array([shortest]))[0] / shortest >= peak.profit_rate - 2 * peak.error:
        return None, _FREE
    if peak.profit_rate <= bounds.wearless_revenue + peak.error:
        return None, _no_gain(longest, is_settled)
    return peak, None


def _no_gain(longest: float, is_settled: bool) -> str:
    searched = "" if is_settled else f" up to {longest:.3g}"
    return f"No interval{searched} beats never maintaining by more than the solver's error."


def _warn_of_longer(longest: float, bounds: LongRun) -> None:
    warnings.warn(
        f"Intervals beyond {longest:.3g} are too long to solve, and were not searched. They may earn up to "
        f"{bounds.ceiling(longest):.6g} per unit of time.",
        stacklevel=5,  # At the caller of `best_interval`
    )


def _shortest(problem: Problem, bounds: LongRun) -> float:
    """An interval below which even the top revenue cannot repay the maintenance, or a tiny one if that is free."""
    if problem.costs[0] == 0:
        return _SHORTEST_SHOCKS / problem.top_intensity
    payback = problem.machines * problem.costs[0] / (bounds.top_revenue - bounds.wearless_revenue)
    return min(payback, problem.horizon / 2)


def _narrow(first: Solution, shortest: float, bounds: LongRun) -> tuple[_Peak, Solution]:
    """The best horizon from `shortest` to the first solution's, and the solution that holds `shortest`."""
    solutions = [first]
    while (finer := _finer(solutions[-1], first.problem, shortest)) is not None:
        solutions.append(finer)
    starts = [finer.problem.horizon / 2 for finer in solutions[1:]] + [shortest]
    best = _highest(first, starts[0], bounds)
    for solution, start in zip(solutions[1:], starts[1:], strict=True):
        found = _highest(solution, start, bounds)
        if best.horizon < solution.problem.horizon or found.profit_rate > best.profit_rate:
            best = found
    return best, solutions[-1]


def _finer(solution: Solution, first: Problem, shortest: float) -> Solution | None:
    """Dividing by a short horizon magnifies the error. This solves a shorter one to the tolerance per unit of time
    of the `first` problem, unless that is needless or out of reach."""
    problem = replace(first, horizon=solution.problem.horizon / _NARROWING)
    tolerance = scaled_tolerance(first, theory_of(first).tolerance) * problem.horizon / first.horizon
    if problem.horizon / 2 <= shortest or tolerance < _FINEST_TOLERANCE * problem.profit_scale:
        return None
    try:
        with optional_work():
            return solve(problem, tolerance=tolerance)
    except UnsolvableError:
        return None


def _widen(solution: Solution, best: _Peak, bounds: LongRun) -> tuple[_Peak, float, bool]:
    """Solve ever longer horizons, until none beyond can be better.

    Returns the best so far, the longest horizon searched, and whether all longer ones are ruled out.
    """
    for _ in range(_MAX_WIDENINGS):
        longest = solution.problem.horizon
        to_beat = max(best.profit_rate, bounds.wearless_revenue)
        if bounds.ceiling(longest) <= to_beat + bounds.error:
            return best, longest, True
        try:
            with optional_work():
                solution = solve(replace(solution.problem, horizon=_WIDENING * longest))
        except UnsolvableError:
            break
        # The ranges overlap, so that a peak at the end of one lies well inside the next.
        overlap_start = longest / 2
        found = _highest(solution, overlap_start, bounds)
        if best.horizon > overlap_start or found.profit_rate > best.profit_rate:
            best = found
    return best, solution.problem.horizon, False


def _highest(solution: Solution, shortest: float, bounds: LongRun) -> _Peak:
    """The best horizon from `shortest` to the solution's own. Gaps are split for as long as they may hide a better."""
    longest = solution.problem.horizon
    horizons = np.geomspace(shortest, longest, _FIRST_HORIZONS)
    profits = _profits(solution, horizons)
    for _ in range(_SPLITS):
        to_beat = (profits / horizons).max() + solution.error / longest + bounds.error
        gaps = np.flatnonzero(_gap_ceilings(horizons, profits, bounds) > to_beat)
        if not 0 < gaps.size <= _MAX_NEW_HORIZONS:
            break
        parts = min(_MAX_PARTS, _MAX_NEW_HORIZONS // gaps.size + 1)
        between = np.linspace(horizons[gaps], horizons[gaps + 1], parts + 1, axis=1)[:, 1:-1].ravel()
        places = np.repeat(gaps + 1, parts - 1)
        horizons = np.insert(horizons, places, between)
        profits = np.insert(profits, places, _profits(solution, between))
    return _zoom_in(solution, horizons, profits / horizons)


def _gap_ceilings(horizons: Array, profits: Array, bounds: LongRun) -> Array:
    """The most that the profit rate can be between each two of `horizons`, where that is more than at both.

    More time adds at least the wearless revenue, and at most the top revenue. So at best, the profit's lead over the
    wearless revenue climbs at full speed from the start of a gap, until it has the value that it ends with.
    """
    leads = profits - bounds.wearless_revenue * horizons
    top_speed = max(bounds.top_revenue - bounds.wearless_revenue, 1e-300)
    climbs = np.clip(np.diff(leads), 0, top_speed * np.diff(horizons))
    return np.asarray(bounds.wearless_revenue + leads[1:] / (horizons[:-1] + climbs / top_speed))


def _zoom_in(solution: Solution, horizons: Array, profit_rates: Array) -> _Peak:
    """The top of the peak around the best of `horizons`, by ever finer grids."""
    best = int(profit_rates.argmax())
    for _ in range(3):
        horizons = np.linspace(horizons[max(best - 1, 0)], horizons[min(best + 1, horizons.size - 1)], 33)
        profit_rates = _profits(solution, horizons) / horizons
        best = int(profit_rates.argmax())
    return _Peak(solution, float(horizons[best]), float(profit_rates[best]))
