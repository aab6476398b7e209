"""The exact optimum of a small fleet: the HJB equation on the joint levels of its machines.

With `t` the time left, `dV(x)/dt = max_s R(Σs) − Σ pᵢ·fᵢ(sᵢ)`, at the prices of wear `pᵢ = λᵢ·(V(x) − V(x + eᵢ))`.
"""

from functools import partial

import numpy as np

from cbp_baselines.fleets.branching import share_demand
from cbp_baselines.fleets.joint_levels import JointLevels
from cbp_baselines.fleets.market import Market, allocate_scratch
from cbp_baselines.fleets.sharing import build_market, shared_rates
from cbp_baselines.solvers.integrator import integrate, integrate_within
from cbp_baselines.solvers.solution import Solution, UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet

MAX_STATES = 25_000
MAX_MACHINES = 12
_ALL_BRANCHES = 1_000_000

# The market; the base rates, shape (machines,); and the state after each machine's shock, shape (states, machines).
_Parameters = tuple[Market, Array, Array]


@compiled
def _drift(parameters: _Parameters, piece: int, values: Array, out: Array) -> None:
    market, base_rates, after_shock = parameters
    machines = base_rates.size
    wear_prices = np.empty(machines)
    working = np.empty(machines, np.bool_)
    scratch = allocate_scratch(machines, _ALL_BRANCHES)
    for state in range(values.size):
        for machine in range(machines):
            shocked = after_shock[state, machine]
            working[machine] = shocked != state
            wear_prices[machine] = max(base_rates[machine] * (values[state] - values[shocked]), 0.0)
        out[state] = share_demand(market, wear_prices, working, scratch, _ALL_BRANCHES)


@compiled
def _run(
    parameters: _Parameters, start: Array, breaks: Array, first_step: float, allowance: float, max_steps: int
) -> tuple[Array, Array, float]:
    return integrate(_drift, parameters, start, breaks, first_step, allowance, max_steps)


def _check_solvable(fleet: Fleet) -> None:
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


class FleetSolution(Solution):
    """The optimum at all joint levels and times, within `tolerance`."""

    def __init__(self, fleet: Fleet, tolerance: float) -> None:
        _check_solvable(fleet)
        self.problem = fleet
        self._joint = JointLevels(fleet)
        # The drift's own error shows up in the defect, so it must be far below a step's allowance.
        accuracy = 1e-3 * tolerance / fleet.horizon
        self._market = build_market(fleet, accuracy)
        self._base_rates = np.array(fleet.base_rates)
        levels = self._joint.all()
        parameters = (self._market, self._base_rates, self._joint.after_shock(levels))
        start = -np.array(fleet.costs)[levels].sum(axis=1)
        breaks = np.array([fleet.horizon])
        self._trajectory = integrate_within(
            partial(_run, parameters, start, breaks), fleet, start.size, 0.99 * tolerance
        )
        self.value = float(self._trajectory.horizon_values[0])
        self.error = self._trajectory.error + accuracy * fleet.horizon

    def values(self, state: State) -> Array:
        return self._trajectory.at(self._joint.index(state.level)[:, None], state.time_left)[:, 0]

    def shock_costs(self, state: State) -> Array:
        after = self._trajectory.at(self._joint.after_shock(state.level), state.time_left)
        return np.asarray(self.values(state)[:, None] - after)

    def rates(self, state: State) -> Array:
        wear_prices = np.maximum(self.shock_costs(state) * self._base_rates, 0)
        # Ties go to the largest rates. Shrinking all prices alike leaves the machines' shares as they are.
        tie_margin = min(20 * self.error / self.problem.profit_scale, 1e-3)
        wear_prices *= 1 - tie_margin
        working = np.ascontiguousarray(state.level < self.problem.failure_level)
        market = self._market._replace(accuracy=1e-12 * self.problem.profit_scale / self.problem.horizon)
        return shared_rates(market, np.ascontiguousarray(wear_prices), working, _ALL_BRANCHES)
