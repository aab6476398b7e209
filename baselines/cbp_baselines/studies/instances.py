"""One instance of each of the paper's studies. The curves are `r = s^revenue_power` and `f = s^wear_power`."""

import math
import zlib
from typing import Any

from cbp_baselines.interval.search import best_interval
from cbp_baselines.optimum import solve
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.unknown_rate import CertaintyEquivalentPolicy
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.sampled.simulation import simulate
from cbp_gym.variants.known_rate import KnownRate
from cbp_gym.variants.unknown_rate import UnknownRate

CORRECTIVE_COST = 10
MAX_REGRET_ERROR = 0.1  # points of regret
# The paper's policy acts in continuous time. This many steps lose about 0.001% against that.
_STEPS = 120


def with_powers(revenue_power: float, wear_power: float, **arguments: Any) -> dict[str, Any]:
    curves = {"revenue": {"power": revenue_power}, "wear": {"power": wear_power}}
    return {"corrective_cost": CORRECTIVE_COST, **curves, **arguments}


def static_instance(**arguments: Any) -> dict[str, float]:
    """The optimum against the best fixed rate. As in the paper, the gain divides by the signed profit."""
    problem = KnownRate.parse(with_powers(**arguments))
    profit = solve(problem).value
    fixed = FixedRatePolicy(problem)
    fixed_profit = fixed.outcome().value
    gain = 100 * (profit - fixed_profit) / fixed_profit
    return {"profit": profit, "fixed_rate": fixed.rate, "fixed_profit": fixed_profit, "gain": gain}


def interval_instance(**arguments: Any) -> dict[str, float | None]:
    """The best interval against the sequential one."""
    found = best_interval(KnownRate.parse(with_powers(**arguments)))
    if found.profit_rate is None or found.sequential_profit_rate is None:
        raise ValueError(found.note or "Age-based maintenance has no finite interval here.")
    return {
        "best_horizon": found.horizon,
        "profit_rate": found.profit_rate,
        "sequential_horizon": found.sequential_horizon,
        "sequential_profit_rate": found.sequential_profit_rate,
        "gain": 100 * (found.profit_rate - found.sequential_profit_rate) / found.sequential_profit_rate,
    }


def learning_instance(reoptimizations: int, **arguments: Any) -> dict[str, float]:
    """The certainty-equivalent policy against the Oracle, on as many episodes as the error needs."""
    phases = reoptimizations + 1
    # The policy ignores the true rate. The Oracle's value function needs it, to take the noise out.
    shown = {"n_intervals": phases * math.ceil(_STEPS / phases), "observe_base_rate": True}
    problem = UnknownRate.parse(with_powers(**arguments, **shown))
    oracle = solve(problem)
    adapted = AdaptedPolicy(CertaintyEquivalentPolicy(problem, reoptimizations), problem)
    # Each instance has its own random draws, so that their errors average out in the tables.
    seed = zlib.crc32(repr([reoptimizations, *sorted(arguments.items())]).encode())
    episodes = 2000
    while True:
        outcome = simulate(adapted, oracle, episodes, seed)
        error = 100 * outcome.error / abs(oracle.value)
        if error < MAX_REGRET_ERROR:
            break
        # Fresh episodes, and enough of them to aim a little under the limit.
        episodes = math.ceil(episodes * (error / (0.8 * MAX_REGRET_ERROR)) ** 2)
        seed += 2**32
    regret = 100 * (oracle.value - outcome.value) / oracle.value
    return {
        "oracle_profit": oracle.value,
        "profit": outcome.value,
        "regret": regret,
        "regret_error": error,
        "episodes": episodes,
    }
