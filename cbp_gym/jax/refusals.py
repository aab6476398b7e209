"""The problems that the NumPy envs take, and the JAX envs cannot honour."""

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.jax.env import GYMNAX_INFO
from cbp_gym.model.curves import Curve
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario
from cbp_gym.registry import IDS

# The clock moves in steps of 6e-8 intervals. At this many jumps, rounding biases it by about one part in a million.
_MOST_JUMPS_AN_INTERVAL = 100_000
_RATE_ROUNDING = 3e-7  # As a share of the rate
_LARGEST_LEAP = 1e-3  # Of a curve across that rounding, as a share of its range
_SMALLEST_REVENUE = 1e-30
_LARGEST_REVENUE = 1e37


def check_supported(scenario: Scenario) -> None:
    """Raise `InputError` unless the JAX env would have the law of this scenario's NumPy env."""
    _check_env_class(scenario.id)
    problem = scenario.problem
    _check_variant(scenario.id, problem)
    _check_info(problem)
    _check_jumps(problem)
    _check_revenue(problem)
    exact_rates = _exact_rates(problem)
    _check_steady("revenue", problem.revenue, exact_rates, problem.machines * problem.max_rate)
    for curve in set(problem.wear):
        _check_steady("wear", curve, exact_rates, problem.max_rate)


def _check_env_class(env_id: str) -> None:
    if not IDS[env_id].entry_point.startswith("cbp_gym."):
        raise InputError(
            f"{env_id} has an env class of its own, whose code cbp_gym.jax cannot run. Use cbp_gym.make, or declare "
            "it as a cbp_gym.System."
        )


def _check_variant(env_id: str, problem: Problem) -> None:
    if problem.gauge:
        raise InputError(
            f"reading_noise hides the level of {env_id}, and cbp_gym.jax needs the state in view. "
            "Use cbp_gym.make, or set reading_noise to None."
        )
    if problem.hides_level:
        raise InputError(
            f"{env_id} hides the level, and cbp_gym.jax needs the state in view. Use cbp_gym.make, or CBP-v0."
        )
    if problem.contexts:
        raise InputError(
            f"{env_id} draws one of its contexts for each episode, which cbp_gym.jax does not. Use cbp_gym.make, or "
            "vmap over the stacked params of several CBP-v0."
        )


def _check_info(problem: Problem) -> None:
    for name in problem.layout.info:
        if name in GYMNAX_INFO:
            raise InputError(f"The system's info has the key {name!r}, which gymnax's interface uses. Rename it.")


def _check_jumps(problem: Problem) -> None:
    """Under periodic inspection, a clock that they no longer move would never end its step."""
    if problem.has_levels:
        most_shocks = problem.machines * problem.failure_level
        jumps = min(problem.machines * problem.top_intensity * problem.interval, most_shocks)
    else:
        jumps = problem.tables.intensities.shape[1] * problem.top_intensity * problem.interval
    if jumps > _MOST_JUMPS_AN_INTERVAL:
        raise InputError(
            f"An interval may hold {jumps:.3g} jumps, and the float32 clock of cbp_gym.jax can time "
            f"{_MOST_JUMPS_AN_INTERVAL:,}. Raise n_intervals, or use cbp_gym.make."
        )


def _check_revenue(problem: Problem) -> None:
    top_price = 1.0 if problem.has_levels else np.abs(problem.tables.prices).max()
    top_revenue = np.abs(problem.revenue([0, problem.machines * problem.max_rate])).max()
    sizes = top_revenue * np.outer([1, top_price], [problem.interval, problem.horizon])
    if sizes.all() and not (sizes.min() >= _SMALLEST_REVENUE and sizes.max() <= _LARGEST_REVENUE):
        raise InputError(
            f"revenue over the horizon is about {sizes[-1, -1]:.3g}, which the float32 of cbp_gym.jax cannot work "
            "with. Use other units, or cbp_gym.make."
        )


def _exact_rates(problem: Problem) -> Array:
    """Those that a machine runs at exactly, where float32 has only a neighbour: the `n_rates` and any rate limits."""
    listed = np.linspace(0, problem.max_rate, problem.n_rates or 0)
    limits = np.empty(0) if problem.has_levels else problem.tables.rate_limits.ravel()
    rates = np.union1d(listed, limits)
    return rates if problem.n_rates else rates[rates < problem.max_rate]


def _check_steady(name: str, curve: Curve, rates: Array, top_rate: float) -> None:
    """A curve may jump, but not where rounding would choose the side."""
    leaps = curve(rates * (1 + _RATE_ROUNDING)) - curve(rates * (1 - _RATE_ROUNDING))
    jumping = rates[leaps > _LARGEST_LEAP * (curve(top_rate) - curve(0))]
    if jumping.size:
        raise InputError(
            f"{name} jumps at the rate {jumping[0]:g}, which is one of the n_rates or a rate limit, and the float32 of "
            "cbp_gym.jax could fall on either side. Move the jump off that rate, or use cbp_gym.make."
        )
