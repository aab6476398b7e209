"""The upper end of the bracket: bounds at points in the space of beliefs, and the choice of more points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbp_baselines.noisy.mixing import Mixtures, cheapest_mixtures, seconds_a_programme
from cbp_baselines.noisy.model import BeliefModel, groups
from cbp_baselines.noisy.plan import Vectors
from cbp_gym.arrays import Array

_NEGLIGIBLE_PROBABILITY = 1e-10  # The posterior of a rarer reading is bounded as if it showed the level.
_NEGLIGIBLE_GAIN = 1e-11  # Of the profit's scale
_CANDIDATES_A_POINT = 12
_PARTS = 4  # Points join in turns, since each makes its neighbours needless.
_STRAY_SHARE = 0.05


@dataclass(eq=False)
class Points:
    """The beliefs at one decision time, in one view. The first are each level for certain.

    Attributes:
        beliefs: Shape (points, levels).
        move_bounds: No policy that begins with a move expects more. Shape (points, moves).
        worst: No policy expects less from a level. Shape (levels,).
    """

    beliefs: Array
    move_bounds: Array
    worst: Array

    @property
    def bounds(self) -> Array:
        return np.asarray(self.move_bounds.max(axis=1))


@dataclass(frozen=True, eq=False)
class _Posteriors:
    """A sample at one decision time, with each one's view, belief and probability."""

    views: Array
    beliefs: Array
    weights: Array


class UpperBound:
    """Every bound is valid at all times, and only ever falls.

    Attributes:
        points: By decision time and then by view. The last time is the horizon.
        seconds: About what its linear programmes have taken. They are counted and not timed.
    """

    def __init__(self, model: BeliefModel) -> None:
        self._model = model
        self._random = np.random.default_rng(0)
        self.seconds = 0.0
        certain = np.eye(model.levels)

        def unbounded(interval: int, view: int) -> Points:
            moves = len(model.moves(interval, view).actions)
            return Points(certain, np.full((model.levels, moves), np.inf), model.worst_values[interval, view])

        intervals = range(model.problem.n_intervals)
        self.points = [[unbounded(interval, view) for view in range(model.views)] for interval in intervals]
        self.points.append([Points(certain, np.zeros((model.levels, 1)), np.zeros(model.levels))] * model.views)

    @property
    def at_start(self) -> float:
        return float(self._model.start_probabilities @ [points.bounds[0] for points in self.points[0]])

    # Backwards

    def tighten(self, interval: int, view: int) -> None:
        """Back up from the next decision time. A move whose old bound is below a new one's need not be tried."""
        points = self.points[interval][view]
        is_new = np.zeros(points.move_bounds.shape, bool)
        while True:
            best = points.move_bounds.argmax(axis=1)
            stale = np.flatnonzero(~is_new[np.arange(best.size), best])
            if not stale.size:
                return
            for block in self._model.blocks(stale.size):
                rows = stale[block]
                found = self._move_bounds(interval, view, points.beliefs[rows], best[rows])
                points.move_bounds[rows, best[rows]] = np.minimum(points.move_bounds[rows, best[rows]], found)
            is_new[stale, best[stale]] = True

    def _move_bounds(self, interval: int, view: int, beliefs: Array, tried: Array) -> Array:
        model = self._model
        moves = model.moves(interval, view)
        bounds = np.einsum("rl,rl->r", beliefs, moves.rewards[tried])
        for next_view, predicted in zip(moves.next_views, moves.predicted(beliefs, tried), strict=True):
            later = self.points[interval + 1][next_view]
            joint = predicted[:, None] * model.likelihoods  # Shape (rows, readings, levels)
            probabilities = joint.sum(axis=2)
            by_reading = joint @ later.bounds[: model.levels]

            is_mixed = probabilities > _NEGLIGIBLE_PROBABILITY
            is_mixed[:, -1] = False  # A failure is certain.
            posteriors = joint[is_mixed] / probabilities[is_mixed, None]
            mixed = self._mixtures(later, later.bounds, posteriors).bound(later.bounds, later.worst)
            by_reading[is_mixed] = np.minimum(by_reading[is_mixed], probabilities[is_mixed] * mixed)
            bounds += by_reading.sum(axis=1)
        return np.asarray(bounds)

    def _mixtures(self, points: Points, values: Array, targets: Array) -> Mixtures:
        self.seconds += len(targets) * seconds_a_programme(*points.beliefs.shape)
        return cheapest_mixtures(points.beliefs, values, points.worst, targets)

    # Forwards, in the bound's own process, which replaces each posterior by a mixture of points

    def start_masses(self) -> list[Array]:
        """For each view, the probability of each of its points at the first decision time."""
        return [share * (np.arange(self._model.levels) == 0) for share in self._model.start_probabilities]

    def grow(
        self, interval: int, masses: list[Array], plans: Sequence[Sequence[Vectors]], count: int, usual_count: int
    ) -> tuple[list[Array], float]:
        """Add the posteriors whose value is overstated most, weighted by their probabilities.

        Args:
            interval: At whose start they join.
            masses: Those of the decision time before, as from `start_masses`.
            plans: The plan. Its values stand in for the optimal ones.
            count: How many may join.
            usual_count: The same for the mean decision time.

        Returns:
            The masses at this decision time, and by how much mixing still overstates its expected value.
        """
        draws = _CANDIDATES_A_POINT * max(count, usual_count)
        sample = self._draw(interval - 1, masses, plans[interval - 1], draws)
        for _ in range(_PARTS):
            mixtures, gains = self._overstated(interval, sample, plans[interval])
            is_chosen = np.zeros(gains.size, bool)
            is_chosen[np.argsort(-gains, kind="stable")[: -(-count // _PARTS)]] = True
            is_chosen &= gains > _NEGLIGIBLE_GAIN * self._model.problem.profit_scale * sample.weights
            for view, rows in groups(sample.views):
                points = self.points[interval][view]
                move_bounds = mixtures[view].select(is_chosen[rows]).bound(points.move_bounds, points.worst)
                points.beliefs = np.vstack([points.beliefs, sample.beliefs[rows[is_chosen[rows]]]])
                points.move_bounds = np.vstack([points.move_bounds, move_bounds])

        mixtures, gains = self._overstated(interval, sample, plans[interval])
        masses = [np.zeros(len(points.beliefs)) for points in self.points[interval]]
        for view, rows in groups(sample.views):
            masses[view] = mixtures[view].masses(sample.weights[rows], masses[view].size)
        return masses, float(gains.sum())

    def _overstated(
        self, interval: int, sample: _Posteriors, plans: Sequence[Vectors]
    ) -> tuple[dict[int, Mixtures], Array]:
        """By view, the mixtures for a sample; and what they add to each one's value, times its probability."""
        mixtures = {}
        excess = np.zeros(sample.views.size)
        for view, rows in groups(sample.views):
            points = self.points[interval][view]
            values = plans[view].value_at(points.beliefs)
            mixtures[view] = self._mixtures(points, values, sample.beliefs[rows])
            excess[rows] = mixtures[view].bound(values, points.worst) - plans[view].value_at(sample.beliefs[rows])
        return mixtures, sample.weights * np.maximum(excess, 0)

    def _draw(self, interval: int, masses: list[Array], plans: Sequence[Vectors], draws: int) -> _Posteriors:
        """A systematic sample of the posteriors that follow this interval."""
        model = self._model
        parts = []
        passed = self._random.random()
        for view in np.flatnonzero([mass.any() for mass in masses]).tolist():
            moves = model.moves(interval, view)
            points = self.points[interval][view]
            flows = masses[view] * _move_probabilities(points, moves.move_of, plans[view])
            for next_view, transitions in zip(moves.next_views, moves.transitions, strict=True):
                predicted = points.beliefs @ transitions  # Shape (moves, points, levels)
                probabilities = flows[..., None] * (predicted @ model.likelihoods.T)
                totals = passed + draws * np.append(0, probabilities.cumsum())
                passed = totals[-1]
                counts = np.diff(np.floor(totals))
                move, point, reading = np.unravel_index(np.flatnonzero(counts), probabilities.shape)
                joint = predicted[move, point] * model.likelihoods[reading]
                posteriors = joint / joint.sum(axis=1, keepdims=True)
                parts.append((np.full(len(joint), next_view), posteriors, counts[counts > 0] / draws))
        return _Posteriors(*map(np.concatenate, zip(*parts, strict=True)))


def _move_probabilities(points: Points, move_of: Array, plan: Vectors) -> Array:
    """The plan's move or the one with the best bound, and now and then any. Shape (moves, points)."""
    count, moves = points.move_bounds.shape
    probabilities = np.full((moves, count), _STRAY_SHARE / moves)
    for chosen in (move_of[plan.actions[plan.best(points.beliefs)]], points.move_bounds.argmax(axis=1)):
        probabilities[chosen, np.arange(count)] += (1 - _STRAY_SHARE) / 2
    return probabilities
