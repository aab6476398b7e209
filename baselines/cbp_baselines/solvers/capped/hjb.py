"""The continuous-time optimum of one known machine whose probability of failure is capped.

With a charge `m` on each failure the problem is an ordinary one, whose optimum is `V(m)`. The capped optimum is the
least of the dual `D(m) = m·cap + V(m)` over `m ≥ 0`. The dual is convex, and its slope is the cap less the risk.
"""

import math
from functools import cached_property

import numpy as np

from cbp_baselines.progress import Show, track_progress
from cbp_baselines.solvers.capped.switching import Switch, switch_within_cap
from cbp_baselines.solvers.capped.table_search import LARGEST_CHARGE
from cbp_baselines.solvers.known.hjb import KnownRateSolution
from cbp_baselines.solvers.solution import Solution, UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

_TOLERANCE_SHARE = 0.1  # For each solve. Bounding the dual between its points multiplies their errors.
_GROWTH = 4  # Of the multiplier, until the dual turns up
_GOLDEN = (math.sqrt(5) - 1) / 2
_MOST_NARROWINGS = 80
_USUAL_SOLVES = 40
_NARROW = 1e-6  # The share of its first bracket within which the multiplier is sought


class _Dual:
    """`D`, and all that its evaluations have shown."""

    def __init__(self, problem: Problem, tolerance: float, show: Show) -> None:
        self._problem = problem
        self._show = show
        self._cap = problem.max_failure_probability or 0.0
        self._tolerance = tolerance
        self._points: dict[float, tuple[float, float]] = {}  # The value and its error, by multiplier
        riskless = KnownRateSolution(problem, tolerance, LARGEST_CHARGE)
        self._riskless_value = riskless.value
        self._riskless_error = riskless.error

    def __call__(self, multiplier: float) -> float:
        if multiplier not in self._points:
            solution = KnownRateSolution(self._problem, self._tolerance, multiplier)
            self._points[multiplier] = (solution.value + multiplier * self._cap, solution.error)
            self._show(min(len(self._points), _USUAL_SOLVES))
        return self._points[multiplier][0]

    def best_multiplier(self) -> float:
        """By golden sections. Where the dual is flat, the smaller multiplier wins."""
        low, high = self._bracket()
        narrow = _NARROW * high
        left = high - _GOLDEN * (high - low)
        right = low + _GOLDEN * (high - low)
        for _ in range(_MOST_NARROWINGS):
            if high - low <= narrow and np.ptp([self(low), self(left), self(right), self(high)]) <= self._tolerance:
                break
            if self(left) <= self(right):
                high, right = right, left
                left = high - _GOLDEN * (high - low)
            else:
                low, left = left, right
                right = low + _GOLDEN * (high - low)
        best = min(low, left, right, high, key=self)
        return 0.0 if self(0.0) <= self(best) + self._tolerance else best

    def _bracket(self) -> tuple[float, float]:
        """Multipliers on either side of the best. Under a cap of 0 the dual may fall for ever, but ever less."""
        low = 0.0
        middle = 0.0
        high = self._problem.profit_scale
        while self(high) < self(middle) and high < LARGEST_CHARGE:
            if self(high) - high * self._cap <= self._riskless_value + self._tolerance:
                break
            low, middle, high = middle, high, _GROWTH * high
        return low, high

    def lower_bound(self) -> float:
        """No multiplier's dual is less: outside any two points, a convex function lies above their secant."""
        multipliers = np.array(sorted(self._points))
        values, errors = np.array([self._points[each] for each in multipliers]).T
        floors = values - errors
        ceilings = values + errors
        distances = multipliers[:, None] - multipliers
        secants = (floors[:, None] - ceilings) / np.where(distances == 0, 1.0, distances)
        least_slopes_after = secants.max(axis=1, where=distances > 0, initial=self._cap - 1)
        most_slopes_before = secants.min(axis=1, where=distances < 0, initial=self._cap)
        widths = np.diff(multipliers)
        from_left = floors[:-1] + np.minimum(least_slopes_after[:-1], 0) * widths
        from_right = floors[1:] - np.maximum(most_slopes_before[1:], 0) * widths
        beyond = multipliers[-1] * self._cap + self._riskless_value - self._riskless_error
        if least_slopes_after[-1] >= 0:
            beyond = floors[-1]
        return float(min(np.maximum(from_left, from_right).min(), beyond))


class CappedSolution(Solution):
    """The optimum under a cap on risk.

    `value_at` is the expected profit from a state, less `multiplier` times the amount by which the risk from there
    passes the cap, or plus that for the amount by which it falls short. For a new machine with the whole horizon left,
    that is `value`. The rates are those of the policy that keeps the cap from new. Where two rates tie, as at the last
    level of a bang-bang problem, it runs the faster until the cap is used up, and the slower from then on.

    Attributes:
        multiplier: What one more unit of allowed probability would earn. It is 0 where the cap does not bind. Under a
            cap of 0, it is a charge so large that no risk gains more than `error`.
    """

    multiplier: float

    def __init__(self, problem: Problem, tolerance: float) -> None:
        assert problem.max_failure_probability is not None
        self.problem = problem
        self._cap = problem.max_failure_probability
        self._tolerance = _TOLERANCE_SHARE * tolerance
        with track_progress("Seeking the multiplier", _USUAL_SOLVES) as show:
            dual = _Dual(problem, self._tolerance, show)
            self.multiplier = dual.best_multiplier()
        self._charged = KnownRateSolution(problem, self._tolerance, self.multiplier)
        self.value = dual(self.multiplier)
        self.error = max(self._charged.error, self.value - dual.lower_bound())
        if self.error > tolerance:
            raise UnsolvableError(
                f"Under max_failure_probability={self._cap:g} the solver reaches an error of {self.error:.2g}, and not "
                f"{tolerance:.2g}. Pass a larger tolerance."
            )

    def values(self, state: State) -> Array:
        has_failed = self.problem.has_failed(state)[:, 0]
        return np.asarray(self._charged.values(state) + self.multiplier * (self._cap - has_failed))

    def shock_costs(self, state: State) -> Array:
        """Without the charge on a failure, since these are a control variate for the profit, which excludes it."""
        return self._charged.shock_costs(state)

    def rates(self, state: State) -> Array:
        switch = self._switch
        is_early = state.time_left[:, None] > switch.time_left
        return np.where(is_early, switch.infeasible.rates(state), switch.feasible.rates(state))

    @property
    def failure_probability(self) -> float:
        """The risk of these rates, from new."""
        return self._switch.risk

    @property
    def slows_down_at(self) -> float | None:
        """The time left at which a tie has used up the cap, or None if no rates tie."""
        return self._switch.time_left if self._switch.is_tie else None

    @cached_property
    def _switch(self) -> Switch:
        return switch_within_cap(self.problem, self.multiplier, self._tolerance)
