"""Advice for one machine under any monitoring, from the solvers that its variant supplies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cbp_baselines.optimum import best_fixed_rates
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.alarm import Alarm, best_alarm
from cbp_baselines.solvers.inspections import Inspections, inspections_of
from cbp_baselines.solvers.outcome import Outcome, Plan, Schedule
from cbp_baselines.solvers.periodic_solution import PeriodicSolution, usual_states
from cbp_baselines.solvers.rates.held_rate import shock_tail_probability
from cbp_baselines.solvers.solution import Solution, UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start

_NOTABLE_ERROR = 0.005  # As a share of the profit's scale
_RATE_GRID_LOSS = 1e-4  # The same
SCHEDULE_TIMES = 30  # Under continuous monitoring
_SEARCH_PATIENCE = 10  # `inspected_values` skips no readings, so it may work this many times as long as a plan.
_PHASE_DIGITS = 8  # Horizons whose last periods agree this well, as shares of the spacing, share a recursion.


@dataclass(frozen=True)
class Planner:
    """A `Theory`'s `plan`, `schedule` and `inspected_values`, which its methods of those names are.

    Attributes:
        remaining: What is left from a `Start`, as the problem of a new machine.
        continuous: The optimum under continuous monitoring, in a few seconds.
        continuous_risk: Its risk of a failure, from the solution and `inspect_every`, which is 0 or None.
        rough_continuous: A quicker version, which bounds what skipped readings lose.
        periodic: The optimum for the given lengths of the periods between readings.
        most_periods: How many periods of a given length that solves in a few seconds.
        continuous_warnings: What a reader of advice must know about a solution of `continuous`.
    """

    remaining: Callable[[Any, Start], Problem]
    continuous: Callable[[Any], Solution]
    continuous_risk: Callable[[Any, Any, float | None], float]
    rough_continuous: Callable[[Any], Solution]
    periodic: Callable[[Any, Array], PeriodicSolution]
    most_periods: Callable[[Any, float], int]
    continuous_warnings: Callable[[Any], tuple[str, ...]] = lambda solution: ()

    def plan(self, machine: Problem, start: Start, inspect_every: float | None = None) -> Plan:
        _refuse_shown_rate(machine)
        readings = inspections_of(machine, start.time_left, inspect_every)
        rest = self.remaining(machine, start)
        with track_progress("Planning"):
            if rest.failure_level == 0:
                plan = _failed_plan(rest, readings)
            elif readings is None:
                plan = self._continuous_plan(rest, inspect_every)
            else:
                plan = self._periodic_plan(rest, readings)
        assert plan.alarm_level is not None
        return replace(
            plan,
            posterior_mean=rest.base_rates[0] if machine.prior else None,
            next_reading=readings.first if readings else None,
            alarm_level=start.levels[0] + plan.alarm_level,
        )

    def schedule(self, machine: Problem, inspect_every: float | None = None) -> Schedule:
        _refuse_shown_rate(machine)
        readings = inspections_of(machine, machine.horizon, inspect_every)
        if readings is None:
            return _continuous_schedule(machine, self.continuous(machine))
        return _periodic_schedule(machine, *self._solve_periodic(machine, readings))

    def inspected_values(self, machine: Problem, inspect_every: float, horizons: Array) -> Array:
        _refuse_shown_rate(machine)
        spacing = checks.positive("inspect_every", inspect_every)
        horizons = np.asarray(horizons, dtype=float)
        counts = np.array([Inspections(horizon, min(spacing, horizon), spacing).count for horizon in horizons])
        last_lengths = horizons - (counts - 1) * spacing
        phases = np.round(last_lengths / spacing, _PHASE_DIGITS)
        values = np.empty(horizons.size)
        distinct_phases = np.unique(phases)
        with track_progress("Solving the intervals", distinct_phases.size) as show:
            for done, phase in enumerate(distinct_phases, start=1):
                alike = phases == phase
                longest = replace(machine, horizon=float(horizons[alike].max()))
                count = int(counts[alike].max())
                if count > _SEARCH_PATIENCE * self.most_periods(longest, spacing):
                    raise UnsolvableError(
                        f"A horizon of {longest.horizon:g} holds {count:,} readings, which is too many to solve at "
                        f"{machine.failure_level} levels. Use a longer inspect_every, or 0 for continuous monitoring."
                    )
                lengths = np.append(np.full(count - 1, spacing), last_lengths[alike][0])
                values[alike] = self.periodic(longest, lengths).new_values[count - counts[alike]]
                show(done)
        return values

    def _continuous_plan(self, machine: Problem, inspect_every: float | None) -> Plan:
        solution = self.continuous(machine)
        now = machine.usual_state(np.zeros((1, 1), np.int64), np.array([machine.horizon]))
        risk = self.continuous_risk(machine, solution, inspect_every)
        plan = _with_baselines(machine, None, solution.rates(now)[0], solution.value, solution.error, risk)
        warnings = _error_warnings(machine, solution.error) + self.continuous_warnings(solution)
        return replace(plan, warnings=warnings, schedule=partial(_continuous_schedule, machine, solution))

    def _periodic_plan(self, machine: Problem, readings: Inspections) -> Plan:
        solution, outcome, warnings = self._solve_periodic(machine, readings)
        rates = np.array([solution.first_rate])
        shocks = machine.base_rates[0] * machine.wear[0](rates) * readings.first
        first_risk = shock_tail_probability(machine, machine.failure_level, shocks).item()
        risk = max(outcome.failure_probability, first_risk)
        plan = _with_baselines(machine, readings, rates, outcome.value, outcome.error, risk)
        schedule = partial(_periodic_schedule, machine, solution, outcome, warnings)
        return replace(plan, risk_before_next_reading=first_risk, warnings=warnings, schedule=schedule)

    def _solve_periodic(
        self, machine: Problem, readings: Inspections
    ) -> tuple[PeriodicSolution, Outcome, tuple[str, ...]]:
        """The solution, its outcome and its warnings. To skip readings errs on the safe side, since a plant can too."""
        solution = self.periodic(machine, readings.lengths(self.most_periods(machine, readings.spacing)))
        outcome = solution.outcome()
        warnings = _error_warnings(machine, outcome.error)
        if solution.lengths.size < readings.count:
            continuous = self.rough_continuous(machine)
            most_lost = max(continuous.value - outcome.value, 0) + continuous.error
            warnings += (
                f"There are too many readings to plan for each, so the figures are for changing the rate at "
                f"{solution.lengths.size:,} of the {readings.count:,}. Acting on all could earn up to "
                f"{_rounded(most_lost)} more.",
            )
        return solution, outcome, warnings


def _continuous_schedule(machine: Problem, solution: Solution) -> Schedule:
    time_left = np.linspace(machine.horizon, 0, SCHEDULE_TIMES, endpoint=False)
    rates = solution.rates(usual_states(machine, time_left)).reshape(-1, time_left.size)
    return Schedule(time_left, rates, solution.value, _error_warnings(machine, solution.error))


def _periodic_schedule(
    machine: Problem, solution: PeriodicSolution, outcome: Outcome, warnings: tuple[str, ...]
) -> Schedule:
    return Schedule(np.minimum(solution.time_left, machine.horizon), solution.usual_rates(), outcome.value, warnings)


def _refuse_shown_rate(machine: Problem) -> None:
    if machine.shows_drawn_rate:
        raise InputError("With observe_base_rate the rate is known. Ask on CBP-v0, with that base_rate.")


def _with_baselines(
    machine: Problem, readings: Inspections | None, rates: Array, profit: float, error: float, risk: float
) -> Plan:
    fixed = best_fixed_rates(machine)
    alarm = best_alarm(machine, readings)
    if alarm.level == machine.failure_level or alarm.profit <= fixed.outcome.value:
        alarm = Alarm(fixed.rates.item(), machine.failure_level, fixed.outcome.value)  # It is exact.
    if profit < alarm.profit <= profit + error + _RATE_GRID_LOSS * machine.profit_scale:
        profit = alarm.profit  # The optimum earns no less, so this is the nearer figure.
    return Plan(
        rates=rates,
        profit=profit,
        failure_probability=risk,
        fixed_rates=fixed.rates,
        fixed_profit=fixed.outcome.value,
        alarm_profit=alarm.profit,
        alarm_rate=alarm.rate,
        alarm_level=alarm.level,
    )


def _failed_plan(machine: Problem, readings: Inspections | None) -> Plan:
    profit = machine.idle_revenue * machine.horizon - machine.costs[0]
    return Plan(
        rates=np.zeros(1),
        profit=profit,
        failure_probability=1.0,
        fixed_rates=np.zeros(1),
        fixed_profit=profit,
        risk_before_next_reading=1.0 if readings else None,
        alarm_profit=profit,
        alarm_rate=0.0,
        alarm_level=0,
    )


def _error_warnings(machine: Problem, error: float) -> tuple[str, ...]:
    if error <= _NOTABLE_ERROR * machine.profit_scale:
        return ()
    return (f"This problem was solved on a coarse grid to save time, so the expected profit is ± {_rounded(error)}.",)


def _rounded(amount: float) -> str:
    return np.format_float_positional(amount, precision=2, fractional=False, trim="-")
