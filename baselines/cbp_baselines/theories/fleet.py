"""Machines that share a demand."""

from dataclasses import replace

import numpy as np

from cbp_baselines.fleets.bound import fleet_bound
from cbp_baselines.fleets.exact import FleetSolution, is_slow
from cbp_baselines.fleets.fixed import best_fleet_rates, fleet_outcome
from cbp_baselines.optimum import optimum_or_bound
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.price_policy import PricePolicy
from cbp_baselines.scoring.exact import extrapolation
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.sampled.simulation import default_episodes, simulate
from cbp_baselines.solvers.outcome import FixedRates, Outcome, Plan
from cbp_baselines.solvers.solution import Solution
from cbp_baselines.theories.few_decisions import at_least_fixed
from cbp_baselines.theories.stepped import stepped_attainable, stepped_rule
from cbp_baselines.theory import Theory, if_periodic
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.starts import Start
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet


def _best_fixed_rate(fleet: Fleet) -> FixedRates:
    rates = best_fleet_rates(fleet, np.zeros(fleet.machines, int))
    return FixedRates(rates, _fixed_rate_score(fleet, rates))


def _fixed_rate_score(fleet: Fleet, rates: Array) -> Outcome:
    return fleet_outcome(fleet, rates, np.zeros(fleet.machines, int))


def _plan(fleet: Fleet, start: Start, inspect_every: float | None = None) -> Plan:
    """The optimum's rates where the fleet is solved, and otherwise the price policy's."""
    if inspect_every:
        raise InputError(
            "inspect_every applies to one machine, not to a fleet. Leave it out, or set react_to_shocks=False and "
            "n_intervals for a fleet that is read at even times."
        )
    if inspect_every == 0:
        fleet = replace(fleet, react_to_shocks=True)
    levels = np.array(start.levels)
    now = State(levels[None], np.array([start.time_left]))
    best = optimum_or_bound(fleet)
    solution = best if fleet.react_to_shocks and isinstance(best, Solution) else None
    policy = OptimalPolicy(fleet) if solution else PricePolicy(fleet)
    outcome = simulate(AdaptedPolicy(policy, fleet), best, default_episodes(fleet), seed=0, start=start)
    warnings: tuple[str, ...] = ()
    if solution:
        rates = solution.rates(now)[0]
        profit = float(solution.values(now)[0])
    else:
        rates = np.where(levels < fleet.failure_level, policy.rates(now)[0], 0.0)
        profit = outcome.value
        warnings = (
            f"This fleet has no quick exact solution: the rates are PricePolicy's, and the profit is "
            f"± {outcome.error:.2g}.",
        )
    rest = replace(fleet, horizon=start.time_left)
    fixed_rates = best_fleet_rates(rest, levels)
    fixed_profit = fleet_outcome(rest, fixed_rates, levels).value
    return Plan(rates, profit, outcome.failure_probability, fixed_rates, fixed_profit, warnings=warnings)


THEORY = Theory(
    optimum=FleetSolution,
    best_fixed_rate=_best_fixed_rate,
    exact_score=extrapolation.grid_score,
    references={"fixed-rate": FixedRatePolicy, "price": PricePolicy, "optimal": OptimalPolicy},
    bound=fleet_bound,
    is_slow=is_slow,
    fixed_rate_score=_fixed_rate_score,
    plan=_plan,
    attainable=if_periodic(stepped_attainable),
    played_optimum=at_least_fixed(if_periodic(stepped_rule)),
    map_caption="The first machine's rate, with every other machine at half the failure level.",
)
