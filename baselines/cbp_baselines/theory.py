"""What is known about a variant. Scoring, policies, advice and reports ask its `Theory`, and never test its type."""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from cbp_baselines.released.theories import taking_inspect_every, with_older_forms
from cbp_baselines.solvers.outcome import Attainable, FixedRates, Outcome, Plan, Schedule
from cbp_baselines.solvers.solution import Bound, Solution, StateRule
from cbp_gym.arrays import Array
from cbp_gym.declared.problem import DeclaredProblem
from cbp_gym.errors import InputError
from cbp_gym.maintenance.noisy import NoisyMachine
from cbp_gym.maintenance.problem import MaintainedFleet, MaintainedMachine
from cbp_gym.model.problem import Problem
from cbp_gym.variants.context import Contextual
from cbp_gym.variants.fleet import Fleet
from cbp_gym.variants.known_rate import KnownRate
from cbp_gym.variants.memory import HiddenLevel
from cbp_gym.variants.unknown_rate import UnknownRate

# From an env to a policy for it.
PolicyFactory = Callable[[Any], Any]

T = TypeVar("T")


@dataclass(frozen=True)
class Theory:
    """The solvers and reference policies of one variant. Each function takes a problem of that variant first.

    The first four fields are enough for `solve`, `evaluate` and the benchmark. Without one of the others, only the
    feature that needs it is left out or refused.

    Attributes:
        optimum: The continuous-time optimum to within a tolerance, or a bound if no more is known. It raises
            `UnsolvableError` for a problem that is beyond it.
        best_fixed_rate: The best rates to hold throughout, where skill is 0.
        exact_score: The outcome of a memoryless `AdaptedPolicy`, with no sampling. With None, scores are simulated.
        references: The policies that every table shows, by name.
        tolerance: The default for `optimum`, at a profit of 1 to 50 a machine. It may be a function of the problem.
        bound: What to score against where `optimum` gives up.
        exact_obstacle: Why one problem has no exact score, or None if it has. By default, why it has no grid.
        fixed_rate_score: The outcome of holding given rates, shape (machines,), in closed form.
        periodic_rates: An older form of `played_optimum`: the periodic rates, shape (later intervals, levels).
        sequential_interval: The maintenance interval that the age-based rule would set, if any.
        plan: The advice for one state: `plan(problem, start, inspect_every=None)`. With None the monitoring is the
            problem's own: continuous if it reacts to shocks, and otherwise at its decision times. 0 is continuous.
            A positive time means a reading now, and the next ones at that spacing. A function of the first two
            arguments alone serves for the problem's own monitoring.
        optimum_name: What tables call the optimum.
        map_caption: Which states a map over level and time shows, where those are not the whole state.
        attainable: The optimum of the env as it is stepped, or None for a problem that is too large.
        schedule: One machine's whole policy from new: `schedule(problem, inspect_every)`, with the latter as for
            `plan`.
        inspected_values: `inspected_values(problem, inspect_every, horizons)` is one new machine's optimal profit
            over each of the positive `horizons`, shape (horizons,), if it is read at time 0 and then at that
            positive spacing. `problem.horizon` plays no part. All whole multiples of the spacing share one
            recursion, and each other remainder takes one more. It raises `UnsolvableError` for too many readings.
        periodic_optimum: An older form of `played_optimum`, which is asked only under periodic inspection.
        is_slow: Whether `optimum` would take more than a few seconds at a tolerance. Scores then use `bound` until
            the problem has been solved once. It may raise `UnsolvableError`, as `optimum` would.
        played_optimum: The best policy as the env is stepped, which `OptimalPolicy` plays. Where it gives None,
            that policy holds the solution's rates if the env reacts to shocks, and is refused if not.
        fixed_rate_switches: How `FixedRatePolicy` sets the switches beside given rates: an object with a method
            `switches(state)`, or None to leave them off. `best_fixed_rate` and `fixed_rate_score` must assume it.
        with_level_in_view: Where readings are noisy, what `attainable` would be with a perfect gauge.
    """

    optimum: Callable[[Any, float], Solution | Bound]
    best_fixed_rate: Callable[[Any], FixedRates]
    exact_score: Callable[..., Outcome] | None
    references: Mapping[str, PolicyFactory]
    tolerance: Any = 1e-3
    bound: Callable[[Any], Bound] | None = None
    exact_obstacle: Callable[[Any], str | None] | None = None
    fixed_rate_score: Callable[[Any, Array], Outcome] | None = None
    periodic_rates: Callable[[Any], Array] | None = None
    sequential_interval: Callable[[Any], float | None] | None = None
    plan: Callable[..., Plan] | None = None
    optimum_name: Callable[[Any], str] = lambda problem: "optimum"
    map_caption: str = ""
    attainable: Callable[[Any], Attainable | None] | None = None
    schedule: Callable[[Any, float | None], Schedule] | None = None
    inspected_values: Callable[[Any, float, Array], Array] | None = None
    periodic_optimum: Callable[[Any], StateRule | None] | None = None
    is_slow: Callable[[Any, float], bool] | None = None
    played_optimum: Callable[[Any], StateRule | None] | None = None
    fixed_rate_switches: Callable[[Any, Array], Any] | None = None
    with_level_in_view: Callable[[Any], float | None] | None = None

    def __post_init__(self) -> None:
        if self.plan is not None:
            object.__setattr__(self, "plan", taking_inspect_every(self.plan))
        object.__setattr__(self, "played_optimum", with_older_forms(self))


def if_periodic(solver: Callable[[Any], T]) -> Callable[[Any], T | None]:
    """`solver`, as a field of a `Theory` that gives None for an env that reacts to shocks."""
    return lambda problem: None if problem.react_to_shocks else solver(problem)


_THEORIES: dict[type, Theory | str] = {}
_CAPPED_THEORIES: dict[type, Theory | str | None] = {}


def register_theory(variant: type, theory: Theory | str, with_risk_cap: Theory | str | None = None) -> None:
    """Give a variant its theory, in place of any that it has.

    Args:
        variant: The subclass of `Problem`, or of `System`. A system has the engine's theory until then.
        theory: The theory, or its name as `module:name`, which is imported on first use.
        with_risk_cap: The same for its problems that have a `max_failure_probability`. With None, those are refused.
    """
    _THEORIES[variant] = theory
    _CAPPED_THEORIES[variant] = with_risk_cap


def has_theory(variant: type[Problem]) -> bool:
    return any(key in _THEORIES for key in variant.theory_keys())


def theory_of(problem: Problem) -> Theory:
    """A subclass inherits no theory, since whatever it changes may change the optimum."""
    variant = type(problem)
    if not has_theory(variant):
        raise InputError(
            f"{variant.__name__} has no registered solver, so its optimum is not known and nothing can be scored "
            "against it. Give it one with cbp_baselines.theory.register_theory."
        )
    key = next(key for key in variant.theory_keys() if key in _THEORIES)
    if problem.max_failure_probability is None:
        return _loaded(_THEORIES[key])
    capped = _CAPPED_THEORIES[key]
    if capped is None:
        raise InputError(
            "This env's solver cannot honour max_failure_probability. Leave the cap out, or pass register_theory "
            "one with_risk_cap."
        )
    return _loaded(capped)


def all_theories() -> list[Theory]:
    return [_loaded(theory) for theory in _THEORIES.values()]


def _loaded(theory: Theory | str) -> Theory:
    return _imported(theory) if isinstance(theory, str) else theory


@cache
def _imported(name: str) -> Theory:
    theory: Theory = pkgutil.resolve_name(name)
    return theory


# By name, because each theory imports the policies and the scoring that import this module.
register_theory(KnownRate, "cbp_baselines.theories.known_rate:THEORY", "cbp_baselines.theories.risk_cap:THEORY")
register_theory(UnknownRate, "cbp_baselines.theories.unknown_rate:THEORY")
register_theory(Fleet, "cbp_baselines.theories.fleet:THEORY")
register_theory(Contextual, "cbp_baselines.theories.context:THEORY")
register_theory(HiddenLevel, "cbp_baselines.theories.memory:THEORY")
register_theory(DeclaredProblem, "cbp_baselines.theories.declared:THEORY")
register_theory(MaintainedMachine, "cbp_baselines.theories.maintenance:THEORY")
register_theory(MaintainedFleet, "cbp_baselines.theories.maintenance:THEORY")
register_theory(NoisyMachine, "cbp_baselines.theories.noisy:THEORY")
