"""A proven bracket on the optimum, which narrows in rounds. Each adds points forwards, and then goes backwards."""

import math
from dataclasses import dataclass

import numpy as np

from cbp_baselines.noisy.mixing import seconds_a_programme
from cbp_baselines.noisy.model import (
    REMEDY,
    action_count,
    belief_model,
    most_outcomes,
    too_many_beliefs,
)
from cbp_baselines.noisy.plan import Plan, at_horizon, backed_up, start_values
from cbp_baselines.noisy.upper import UpperBound
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.maintenance.noisy import NoisyMachine

_FIRST_POINTS = 16  # For each decision time. Every later round about doubles them.
_MOST_ROUNDS = 16
_NARROWING_A_ROUND = 2.2
_SLOWING_A_ROUND = 3.0

# Work is counted and not timed, so that every computer runs the same rounds.
_SECONDS_A_VIEW = 2e-3  # In NumPy's calls, for each view that can follow another
_SECONDS_A_PRODUCT = 2e-9  # Of a vector and a posterior
_SECONDS_TO_TRUST_THE_PACE = 2.0
# A quick bracket goes on while it is wider than a share of the optimum, and would have taken at most those seconds.
_QUICK_SECONDS = {1e-3: 6.0, 1e-2: 15.0, 5e-2: 60.0}

_DROPPED_PROBABILITY = 2e-14  # For each state in a step. The engine drops half of that, and the rest covers rounding.


@dataclass(frozen=True, eq=False)
class Bracket:
    """The optimum lies from `lower` to `upper`, and `plan` earns at least `lower`.

    Attributes:
        known_level_bounds: The upper ends where the level is known for once, shape (intervals + 1, views, levels).
    """

    lower: float
    upper: float
    plan: Plan
    known_level_bounds: Array

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def error(self) -> float:
        return (self.upper - self.lower) / 2


def find_bracket(problem: NoisyMachine, tolerance: float = math.inf) -> Bracket:
    """A quick bracket, narrowed further until its `error` is within `tolerance`."""
    _check_size(problem)
    search = _BracketSearch(problem)
    bracket = search.bracket()
    for _ in range(_MOST_ROUNDS):
        if not search.is_worth_a_quick_round(bracket):
            if bracket.error <= tolerance:
                return bracket
            search.check_can_reach(bracket, tolerance)
        search.run_round()
        bracket = search.bracket()
    if bracket.error > tolerance:
        raise UnsolvableError(f"Rounding keeps the error at {bracket.error:.2g}. Use a tolerance above that.")
    return bracket


def _check_size(problem: NoisyMachine) -> None:
    """Refuse at once a problem whose first round is too long."""
    levels = problem.system.failure_level + 1
    views = -(-problem.n_states // levels)
    points = views * levels + _FIRST_POINTS
    posteriors = points * action_count(problem) * most_outcomes(problem) / 4**problem.n_switches
    seconds = posteriors * seconds_a_programme(levels + _FIRST_POINTS, levels) + views * _SECONDS_A_VIEW
    memory = 8 * points * (2 * levels + action_count(problem))
    intervals = problem.n_intervals
    check_affordable(too_many_beliefs(problem), _SLOWING_A_ROUND * intervals * seconds, intervals * memory, REMEDY)


class _BracketSearch:
    """Both ends. It begins with only the points at which the level is certain."""

    def __init__(self, problem: NoisyMachine) -> None:
        self._model = belief_model(problem)
        self._intervals = problem.n_intervals
        self._upper = UpperBound(self._model)
        self._plan = [at_horizon(self._model)] * (self._intervals + 1)
        self._rounds = 0
        self._overstated = np.ones(self._intervals)  # By mixing, at each decision time
        self._other_seconds = 0.0
        self._go_backwards()
        self._last_round_seconds = self._seconds

    @property
    def _seconds(self) -> float:
        return self._upper.seconds + self._other_seconds

    def bracket(self) -> Bracket:
        model = self._model
        best_values = [points.bounds.max() for views in self._upper.points for points in views]
        largest_value = np.abs(model.worst_values).max() + np.abs(best_values).max()
        rounding = float(largest_value * self._intervals * model.problem.n_states * _DROPPED_PROBABILITY)
        lower = float(model.start_probabilities @ start_values(self._plan))
        known_level_bounds = [[points.bounds[: model.levels] for points in views] for views in self._upper.points]
        return Bracket(
            lower - rounding, self._upper.at_start + rounding, list(self._plan), np.array(known_level_bounds)
        )

    def is_worth_a_quick_round(self, bracket: Bracket) -> bool:
        problem = self._model.problem
        top_revenue = abs(float(problem.revenue(problem.max_rate))) * np.abs(problem.tables.prices).max()
        scale = max(abs(bracket.middle), 0.1 * top_revenue * problem.horizon)  # The optimum may be near 0.
        width = 2 * bracket.error / (scale or 1.0)
        seconds = self._seconds + _SLOWING_A_ROUND * self._last_round_seconds if self._rounds else 0.0
        return any(width > share and seconds <= most for share, most in _QUICK_SECONDS.items())

    def check_can_reach(self, bracket: Bracket, tolerance: float) -> None:
        """A small problem's bracket may close at once, so its first rounds say nothing of the pace."""
        if self._last_round_seconds < _SECONDS_TO_TRUST_THE_PACE:
            return
        rounds = math.ceil(math.log(bracket.error / tolerance, _NARROWING_A_ROUND))
        seconds = self._seconds + self._last_round_seconds * sum(_SLOWING_A_ROUND ** np.arange(1, rounds + 1))
        numbers = sum(each.beliefs.size + each.move_bounds.size for views in self._upper.points for each in views)
        check_affordable(
            f"The beliefs are too many for a tolerance of {tolerance:g}: to bracket them so closely",
            seconds,
            memory=32 * numbers * 2**rounds,
            remedy=f"The error is {bracket.error:.2g} by now, and halves in about thrice the time. Raise tolerance.",
        )

    def run_round(self) -> None:
        before = self._seconds
        self._go_forwards(_FIRST_POINTS * 2 ** max(self._rounds - 1, 0))
        self._rounds += 1
        self._go_backwards()
        self._last_round_seconds = self._seconds - before

    def _go_forwards(self, usual_count: int) -> None:
        """What mixing overstates falls about as one over the points, so each time's share goes by a square root."""
        held = [sum(len(points.beliefs) for points in views) for views in self._upper.points[:-1]]
        shares = np.sqrt(self._overstated * held) + 1e-12
        counts = np.ceil(usual_count * shares / shares.mean()).astype(int).tolist()
        masses = self._upper.start_masses()
        self._overstated[0] = 0.0
        with track_progress(f"Choosing beliefs, round {self._rounds + 1}", self._intervals) as show:
            for interval in range(1, self._intervals):
                masses, self._overstated[interval] = self._upper.grow(
                    interval, masses, self._plan, counts[interval], usual_count
                )
                show(interval + 1)

    def _go_backwards(self) -> None:
        model = self._model
        with track_progress(f"Narrowing the bracket, round {self._rounds}", self._intervals) as show:
            for interval in reversed(range(self._intervals)):
                later = self._plan[interval + 1]
                self._plan[interval] = []
                for view, points in enumerate(self._upper.points[interval]):
                    self._upper.tighten(interval, view)
                    self._plan[interval].append(backed_up(model, interval, view, points.beliefs, later))
                    self._count_backup(interval, view)
                    show(self._intervals - interval - 1 + (view + 1) / model.views)

    def _count_backup(self, interval: int, view: int) -> None:
        moves = self._model.moves(interval, view)
        posteriors = self._upper.points[interval][view].move_bounds.size * self._model.levels
        vectors = sum(len(self._plan[interval + 1][next_view].values) for next_view in moves.next_views)
        self._other_seconds += moves.next_views.size * _SECONDS_A_VIEW + posteriors * vectors * _SECONDS_A_PRODUCT
