"""The exact optimum of a small fleet: the HJB equation on the joint levels of its machines."""

import itertools
import math
from functools import partial

import numpy as np
from scipy import special

from cbp_baselines.fleets.sharing import Market, build_market, share_demand, shared_rates, work_array
from cbp_baselines.solvers.integrator import integrate, integrate_within
from cbp_baselines.solvers.solution import Solution, UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet

MAX_STATES = 25_000
MAX_MACHINES = 12
_ALL_BRANCHES = 1_000_000

_Terms = tuple[Market, Array, Array]


@compiled
def _drift(terms: _Terms, piece: int, values: Array, out: Array) -> None:
    market, base_rates, after_shock = terms
    prices, working = np.empty(base_rates.size), np.empty(base_rates.size, np.bool_)
    work = work_array(base_rates.size, _ALL_BRANCHES)
    for state in range(values.size):
        for i in range(base_rates.size):
            working[i] = after_shock[state, i] != state
            prices[i] = max(base_rates[i] * (values[state] - values[after_shock[state, i]]), 0.0)
        out[state] = share_demand(market, prices, working, work, _ALL_BRANCHES)


@compiled
def _run(
    terms: _Terms, start: Array, breaks: Array, first_step: float, allowance: float, max_steps: int
) -> tuple[Array, Array, float]:
    return integrate(_drift, terms, start, breaks, first_step, allowance, max_steps)


class JointLevels:
    """Numbers a fleet's joint levels. Swapping two identical machines gives the same number."""

    def __init__(self, fleet: Fleet) -> None:
        self._top, self._kinds = fleet.failure_level, fleet.kinds
        self._sizes = [math.comb(self._top + len(kind), len(kind)) for kind in self._kinds]
        self.size = math.prod(self._sizes)

    def index(self, levels: Array) -> Array:
        index = np.zeros(len(levels), np.int64)
        for kind, size in zip(self._kinds, self._sizes, strict=True):
            # The combinatorial number system ranks a sorted tuple x by Σ C(xⱼ + j, j + 1).
            places = np.arange(len(kind))
            ranks = np.rint(special.comb(np.arange(self._top + 1)[:, None] + places, places + 1)).astype(np.int64)
            index = index * size + ranks[np.sort(levels[:, kind], axis=1), places].sum(axis=1)
        return index

    def after_shock(self, levels: Array) -> Array:
        shocks = np.eye(levels.shape[1], dtype=np.int64)
        return np.column_stack([self.index(np.minimum(levels + shock, self._top)) for shock in shocks])

    def all(self) -> Array:
        """One line of levels for each number, in order."""
        by_kind = (itertools.combinations_with_replacement(range(self._top + 1), len(kind)) for kind in self._kinds)
        joined = np.array([sum(parts, ()) for parts in itertools.product(*by_kind)])
        levels = joined[:, np.argsort(np.concatenate(self._kinds))]
        return np.asarray(levels[np.argsort(self.index(levels))])


class FleetSolution(Solution):
    def __init__(self, fleet: Fleet, tolerance: float) -> None:
        remedy = "upper_bound(env) gives a bound for any fleet, and PricePolicy a policy."
        if fleet.machines > MAX_MACHINES or JointLevels(fleet).size > MAX_STATES:
            raise UnsolvableError(
                f"This fleet of {fleet.machines:,} machines is too large to solve exactly: the limits are "
                f"{MAX_MACHINES} machines and {MAX_STATES:,} joint levels. {remedy}"
            )
        for machine, wear in enumerate(fleet.wear):
            if not (wear.is_convex or wear.is_concave):
                raise UnsolvableError(
                    f"The wear curve of machine {machine} is neither convex nor concave, as the exact solver "
                    f"needs. {remedy}"
                )
        self.problem = fleet
        self._joint = JointLevels(fleet)
        # The drift's own error shows up in the defect, so it must be far below a step's allowance.
        accuracy = 1e-3 * tolerance / fleet.horizon
        self._market = build_market(fleet, accuracy)
        self._base_rates = np.array(fleet.base_rates)
        levels = self._joint.all()
        terms = (self._market, self._base_rates, self._joint.after_shock(levels))
        start, breaks = -np.array(fleet.costs)[levels].sum(axis=1), np.array([fleet.horizon])
        self._trajectory = integrate_within(partial(_run, terms, start, breaks), fleet, start.size, 0.99 * tolerance)
        self.value = float(self._trajectory.table[-1, 0, 0])
        self.error = self._trajectory.error + accuracy * fleet.horizon

    def values(self, state: State) -> Array:
        return self._trajectory.at(self._joint.index(state.level)[:, None], state.time_left)[:, 0]

    def shock_costs(self, state: State) -> Array:
        after = self._trajectory.at(self._joint.after_shock(state.level), state.time_left)
        return np.asarray(self.values(state)[:, None] - after)

    def rates(self, state: State) -> Array:
        prices = np.maximum(self.shock_costs(state) * self._base_rates, 0)
        # Ties go to the largest rates. Shrinking all prices alike leaves the machines' shares as they are.
        prices *= 1 - min(20 * self.error / self.problem.profit_scale, 1e-3)
        working = np.ascontiguousarray(state.level < self.problem.failure_level)
        market = self._market._replace(accuracy=1e-12 * self.problem.profit_scale / self.problem.horizon)
        return shared_rates(market, np.ascontiguousarray(prices), working, _ALL_BRANCHES)
