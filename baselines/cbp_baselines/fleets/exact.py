"""The exact optimum of a fleet: the HJB equation on the joint levels of its machines.

A small fleet takes the integrator that bounds its error. A large one takes plain steps, and keeps snapshots.
"""

import math
import time
import warnings
from functools import cached_property, partial

import numpy as np

from cbp_baselines.fleets.concave import ConcaveSharing
from cbp_baselines.fleets.joint_levels import JointLevels
from cbp_baselines.fleets.lines import layout_bytes
from cbp_baselines.fleets.rhs import ProfitRule, RightHandSide, profit_rule
from cbp_baselines.fleets.sharing import shared_rates
from cbp_baselines.fleets.snapshots import Snapshots, SnapshotSolver
from cbp_baselines.fleets.time_grid import TimeGrid
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.numerics.integrator import TakeSteps, Trajectory, integrate, integrate_within
from cbp_baselines.solvers.rates.branching import ALL_BRANCHES
from cbp_baselines.solvers.rates.market import build_market
from cbp_baselines.solvers.solution import Solution, UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import uncompiled
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet

MAX_SMALL_STATES = 25_000
MAX_AWAITED_MACHINES = 12  # A score always waits for a small fleet of up to this many.
MAX_MACHINES = 100
MAX_BRANCHING_MACHINES = 12  # Where some wear is concave and some is not
_MAX_COUNTED_STATES = 10**30  # Beyond this an estimate would tell nobody anything.
# About what the integrator takes at the default tolerance, where the best rates change smoothly and where they jump.
_SMOOTH_EVALUATIONS = 1500
_JUMPY_EVALUATIONS = 6000
_QUICK_SECONDS = 5
_TRIAL_SECONDS = 3
_RHS_SHARE = 1e-3  # of the tolerance. The RHS's own error shows in the defect, so it must be far below a step's.
_STEPS_SHARE = 0.99
_BOUND_REMEDY = "upper_bound(env) gives a bound for any fleet, and PricePolicy a policy."


class FleetWork:
    """One fleet's solve, with its cost known beforehand.

    Args:
        fleet: Its wear curves must each be convex or concave.
        tolerance: The largest error allowed.
        rule: In place of the quickest way to find the best rates.

    Attributes:
        joint: The numbering of its states.
        is_small: Whether it takes the integrator that bounds its error.
    """

    def __init__(self, fleet: Fleet, tolerance: float, rule: ProfitRule | None = None) -> None:
        _check_solvable(fleet)
        self._fleet = fleet
        self._tolerance = tolerance
        # With the largest kind last, most prices of wear come from whole lines.
        self.joint = JointLevels(fleet.failure_level, sorted(fleet.kinds, key=len))
        if self.joint.size > _MAX_COUNTED_STATES:
            raise UnsolvableError(
                f"Solving this fleet would take far more than a million years: it has about "
                f"1e{math.log10(self.joint.size):.0f} joint levels. {_BOUND_REMEDY}"
            )
        self.is_small = self.joint.size <= MAX_SMALL_STATES
        self._rule = rule or profit_rule(fleet, _RHS_SHARE * tolerance / fleet.horizon)
        self._rhs_seconds = self._rule.seconds * self.joint.size

    @cached_property
    def _large(self) -> SnapshotSolver:
        return SnapshotSolver(self._fleet, self.joint.size, _STEPS_SHARE * self._tolerance)

    @property
    def seconds(self) -> float:
        """About how long it takes on the reference machine. For a small fleet this may be far too high."""
        evaluations = _small_fleet_evaluations(self._fleet) if self.is_small else self._large.first_evaluations
        return evaluations * self._rhs_seconds

    def check_affordable(self) -> None:
        """A small fleet's steps are not known beforehand, so its time is projected as it runs."""
        if not self.is_small:
            self._check_evaluations(self._large.first_evaluations, self._large.first_bytes)

    def _check_evaluations(self, evaluations: float, memory: int) -> None:
        self._check_cost(evaluations * self._rhs_seconds, memory)

    def _check_cost(self, seconds: float, memory: int) -> None:
        check_affordable(
            f"Solving this fleet's {_count_text(self.joint.size)} joint levels to {self._tolerance:.2g}",
            seconds,
            memory + layout_bytes(self.joint),
            f"Use fewer levels, fewer kinds of machine or a larger tolerance. {_BOUND_REMEDY}",
        )

    def run(self) -> Trajectory | Snapshots:
        self.check_affordable()
        fleet = self._fleet
        rhs = RightHandSide(fleet, self.joint, self._rule)
        label = f"Solving {self.joint.size:,} joint levels"
        if not self.is_small:
            return self._large.solve(rhs, label, self._check_evaluations)
        take_steps = self._paced(partial(uncompiled(integrate), _write_rhs, rhs, np.array([fleet.horizon])))
        start = rhs.values_at_maintenance()
        return integrate_within(take_steps, fleet, start, _STEPS_SHARE * self._tolerance, self._rhs_seconds, label)

    def _paced(self, take_steps: TakeSteps) -> TakeSteps:
        """`take_steps`, which refuses to go on once the steps so far show that the run would take too long."""
        started = 0.0

        def take_paced_steps(times: Array, table: Array, node: int, *steps: float) -> tuple[int, float, float]:
            nonlocal started
            if node == 0:
                started = time.process_time()
            elapsed = time.process_time() - started
            if elapsed > _TRIAL_SECONDS:
                self._check_cost(elapsed / TimeGrid(self._fleet).share_of_steps(times[node]), memory=0)
            return take_steps(times, table, node, *steps)  # type: ignore[arg-type]

        return take_paced_steps


def _count_text(count: int) -> str:
    return f"{count:,}" if count < 1e12 else f"{count:.2g}"


def _small_fleet_evaluations(fleet: Fleet) -> int:
    return _JUMPY_EVALUATIONS if fleet.n_rates or any(wear.is_concave for wear in fleet.wear) else _SMOOTH_EVALUATIONS


def _write_rhs(rhs: RightHandSide, piece: int, values: Array, out: Array) -> None:
    rhs.write(values, out)


def _check_solvable(fleet: Fleet) -> None:
    if fleet.machines > MAX_MACHINES:
        raise UnsolvableError(
            f"This fleet of {fleet.machines:,} machines is too large to solve exactly: the limit is {MAX_MACHINES}. "
            f"{_BOUND_REMEDY}"
        )
    for machine, wear in enumerate(fleet.wear):
        if not (wear.is_convex or wear.is_concave):
            raise UnsolvableError(
                f"The wear curve of machine {machine} is neither convex nor concave, as the exact solver "
                f"needs. {_BOUND_REMEDY}"
            )
    is_mixed = not (all(wear.is_convex for wear in fleet.wear) or all(wear.is_concave for wear in fleet.wear))
    if is_mixed and fleet.machines > MAX_BRANCHING_MACHINES:
        raise UnsolvableError(
            f"This fleet of {fleet.machines} machines mixes convex and concave wear, which the exact solver takes for "
            f"up to {MAX_BRANCHING_MACHINES}. {_BOUND_REMEDY}"
        )


def is_slow(fleet: Fleet, tolerance: float) -> bool:
    """Whether a score should not wait for this solve. Raises `UnsolvableError` where `FleetSolution` would at once."""
    work = FleetWork(fleet, tolerance)
    work.check_affordable()
    is_awaited = work.is_small and fleet.machines <= MAX_AWAITED_MACHINES
    return not is_awaited and work.seconds > _QUICK_SECONDS


class FleetSolution(Solution):
    """The optimum at all joint levels and times, within `tolerance`.

    Where memory allows too few snapshots for that, `error` holds over the whole horizon, and other times get a warning.
    """

    def __init__(self, fleet: Fleet, tolerance: float, rule: ProfitRule | None = None) -> None:
        self.problem = fleet
        work = FleetWork(fleet, tolerance, rule)
        self._joint = work.joint
        self._table = work.run()
        self.value = self._table.value
        rhs_error = _RHS_SHARE * tolerance
        self._error_at_any_time = self._table.error + rhs_error
        holds_at_any_time = self._error_at_any_time <= tolerance
        self.error = self._error_at_any_time if holds_at_any_time else self._table.horizon_error + rhs_error
        self._base_rates = np.array(fleet.base_rates)
        self._market = build_market(fleet, 1e-12 * fleet.profit_scale / fleet.horizon)
        has_corners = all(wear.is_concave for wear in fleet.wear) and not all(wear.is_convex for wear in fleet.wear)
        self._concave = ConcaveSharing(fleet) if has_corners else None

    def values(self, state: State) -> Array:
        if self._error_at_any_time > self.error and (state.time_left < self.problem.horizon).any():
            warnings.warn(
                f"Memory allowed only a few of this fleet's times to be kept. With less than the whole horizon left, "
                f"a value may be off by {self._error_at_any_time:.2g}.",
                stacklevel=3,
            )
        return self._table.at(self._joint.index(state.level)[:, None], state.time_left)[:, 0]

    def shock_costs(self, state: State) -> Array:
        index, after_shock = self._joint.index_and_after_shock(state.level)
        values = self._table.at(np.column_stack([index, after_shock]), state.time_left)
        return np.asarray(values[:, :1] - values[:, 1:])

    def rates(self, state: State) -> Array:
        wear_prices = np.maximum(self.shock_costs(state) * self._base_rates, 0)
        # Ties go to the largest rates. Shrinking all prices alike leaves the machines' shares as they are.
        tie_margin = min(20 * self.error / self.problem.profit_scale, 1e-3)
        wear_prices *= 1 - tie_margin
        working = np.ascontiguousarray(state.level < self.problem.failure_level)
        if self._concave:
            return self._concave.rates(np.where(working, wear_prices, np.inf))
        return shared_rates(self._market, np.ascontiguousarray(wear_prices), working, ALL_BRANCHES)
