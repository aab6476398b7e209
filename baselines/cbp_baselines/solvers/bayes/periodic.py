"""The Bayes optimum under readings at any times. The state is the level and the exposure.

The recursion runs back from the maintenance on values relative to a failed machine's. Its nodes are even in
`log(1 + E/β)`, so a period moves along them by its growth. Values are cubic between exposures and between growths.
"""

import math
from typing import NamedTuple

import numpy as np

from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.bayes.growth_table import (
    STENCIL,
    GrowthTable,
    Stencil,
    cubic_stencil,
    growth_nodes,
    likely_counts,
)
from cbp_baselines.solvers.bayes.periodic_scheme import choose_rates, continue_after, spread
from cbp_baselines.solvers.limits import blocks, check_affordable
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.periodic_solution import PERIODS_LABEL, PeriodicSolution
from cbp_baselines.solvers.rates.held_rate import maximise_rates, spread_rates
from cbp_baselines.solvers.rates.shock_law import count_probabilities, failure_risk, uptime_share
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.model.state import State
from cbp_gym.variants.unknown_rate import UnknownRate

# The grids at a fineness of 1.
_RATE_STEPS = 128
_EXPOSURE_STEP = 0.7  # Times 1/√levels, which is the least change in a log base rate that moves a risk much
_FEWEST_CELLS = 48
_MOST_CELLS = 192

MAX_LEVELS = 700  # Beyond this, the probability of no shock in a period that a machine survives can underflow.
_PARTS_A_CELL = 3  # The forward pass has finer cells.
_RATE_JUMP = 0.15  # Neighbouring rates that differ by more than this share have a jump between them.
_NEGLIGIBLE = 1e-15  # A particle's weight, or a risk's effect on the uptime

# Work is counted and not timed, so that every computer gives the same answer. Its unit is about a nanosecond.
_MAX_WORK = 1.5e9
_SECONDS_A_WORK = 1e-9
_WORK_A_PERIOD = 400_000  # Python's own
_WORK_A_STATE = 250  # Of the forward pass
_WORK_AN_ACTION_VALUE = 1.5
_WORK_A_COUNT = 0.12
_WORK_A_PROBABILITY = 25
_FEWEST_PERIODS = 48  # Are solved whatever the work


class _Particles(NamedTuple):
    """The distribution of the working machines at a reading. Each array has shape (particles,)."""

    levels: Array
    exposures: Array
    weights: Array


class PeriodicBayes(PeriodicSolution):
    """The recursion, with all its grids `fineness` times as fine as advice needs them.

    Attributes:
        usual_values: The optimal profit at each level's usual exposure, shape (periods, working levels).
    """

    problem: UnknownRate

    def __init__(self, problem: UnknownRate, lengths: Array, fineness: float = 1) -> None:
        if problem.failure_level > MAX_LEVELS:
            raise UnsolvableError(
                f"Periodic inspection of an unknown base rate is solved for up to {MAX_LEVELS} levels, not "
                f"{problem.failure_level}. Use fewer levels, or continuous monitoring."
            )
        self.problem = problem
        self.lengths = lengths
        self._nodes = _exposure_nodes(problem, fineness)
        self._rates = spread_rates(problem, int(_RATE_STEPS * fineness) + 1)
        setup_work, work_a_period = _work(problem, lengths.max(), fineness)
        self._seconds_a_period = _SECONDS_A_WORK * work_a_period
        check_affordable(
            f"The Bayes optimum for {lengths.size:,} readings at {problem.failure_level} levels",
            seconds=_SECONDS_A_WORK * setup_work + lengths.size * self._seconds_a_period,
            memory=2 * lengths.size * self._nodes.size * problem.failure_level,
            remedy="Use fewer readings or levels, or continuous monitoring.",
        )
        self._choices = np.empty((lengths.size, self._nodes.size, problem.failure_level), np.int16)
        self.usual_values = np.empty((lengths.size, problem.failure_level))
        after_first = self._induct(fineness)
        self._refine_first_rate(after_first)
        self.usual_values += (problem.idle_revenue * self.time_left - problem.costs[-1])[:, None]
        self.new_values = self.usual_values[:, 0]

    @staticmethod
    def affordable_periods(problem: UnknownRate, length: float, fineness: float) -> int:
        """How many periods of this length can be solved and played in about two seconds."""
        setup_work, work_a_period = _work(problem, length, fineness)
        return int((_MAX_WORK - setup_work) / work_a_period)

    @staticmethod
    def most_periods(problem: UnknownRate, spacing: float) -> int:
        """How many periods a plan may have. Skipped readings make them longer than `spacing`."""
        length = max(spacing, problem.horizon / _FEWEST_PERIODS)
        return max(PeriodicBayes.affordable_periods(problem, length, 1), _FEWEST_PERIODS)

    def _induct(self, fineness: float) -> Array:
        """Fill the tables. Returns the values at the end of the first period, shape (exposures, working levels)."""
        problem = self.problem
        levels = np.arange(problem.failure_level)
        table = GrowthTable(problem.prior, levels.size, _growth_nodes(problem, self.lengths.max(), fineness))
        grown = cubic_stencil(self._nodes, self._nodes[:, None] + table.nodes)
        usual = self._at_exposures(problem.usual_state(levels[:, None], np.zeros(levels.size)).exposure)
        usual_nodes = usual.first[:, None] + np.arange(STENCIL)
        revenues = problem.revenue(self._rates) - problem.idle_revenue
        posterior_rates = problem.prior_rate * np.exp(self._nodes)[:, None]
        continuations = np.empty((self._nodes.size, table.nodes.size, levels.size))

        values = np.tile(problem.costs[-1] - np.array(problem.costs[:-1]), (self._nodes.size, 1))
        length = math.inf
        with track_progress(PERIODS_LABEL, self.lengths.size) as show:
            for number in reversed(range(self.lengths.size)):
                if not math.isclose(self.lengths[number], length):
                    length = self.lengths[number]
                    added_exposures = problem.wear[0](self._rates) * length
                    growths = cubic_stencil(table.nodes, np.log1p(added_exposures / posterior_rates))
                    needed = growths.first.max(axis=1) + STENCIL
                later_values = values
                moves = (table.probabilities, table.counts, *grown, needed)
                for block in blocks(table.nodes.size, self._seconds_a_period):
                    continue_after(later_values, *moves, continuations, block.start, block.stop)
                values, self._choices[number] = choose_rates(continuations, table.uptimes, revenues * length, *growths)
                self.usual_values[number] = (usual.weights * values[usual_nodes, levels[:, None]]).sum(axis=1)
                show(self.lengths.size - number)
        return later_values

    def _refine_first_rate(self, later_values: Array) -> None:
        """The rate to run now is sought among all rates, and in closed forms."""
        problem = self.problem
        length = self.lengths[0]

        def value(rates: Array) -> Array:
            exposures = problem.wear[0](rates) * length
            shocks = problem.prior_mean * exposures
            uptimes = uptime_share(problem.prior_shape, problem.failure_level, shocks)
            probabilities = count_probabilities(problem.prior_shape, problem.failure_level, shocks)
            continuations = (probabilities * self._at_exposures(exposures).apply(later_values)).sum(axis=-1)
            return np.asarray(length * (problem.revenue(rates) - problem.idle_revenue) * uptimes + continuations)

        best = maximise_rates(problem, value, 1)
        self._choices[0, 0, 0] = self._rates.size
        self._rates = np.append(self._rates, best)
        self.usual_values[0, 0] = value(best).item()

    def _at_exposures(self, exposures: Array | None) -> Stencil:
        assert exposures is not None
        return cubic_stencil(self._nodes, np.log1p(exposures / self.problem.prior_rate))

    def _positions(self, exposures: Array) -> Array:
        """In cells from the first node."""
        positions = np.log1p(exposures / self.problem.prior_rate) / self._nodes[1]
        return np.asarray(positions.clip(0, self._nodes.size - 1))

    @property
    def first_rate(self) -> float:
        return float(self._rates[-1])

    def period_rates(self, periods: Array, state: State) -> Array:
        assert state.exposure is not None
        levels = state.level[:, 0]
        rates = self._look_up(periods, np.minimum(levels, self.problem.failure_level - 1), state.exposure)
        return np.where(levels < self.problem.failure_level, rates, 0.0)

    def _look_up(self, periods: Array | int, levels: Array, exposures: Array) -> Array:
        """Rates are straight between exposure nodes, but for the nearer one's where no rate between will do."""
        positions = self._positions(exposures)
        cells = np.minimum(positions.astype(np.int64), self._nodes.size - 2)
        below = self._rates[self._choices[periods, cells, levels]]
        above = self._rates[self._choices[periods, cells + 1, levels]]
        shares = positions - cells
        jumps = (np.abs(above - below) > _RATE_JUMP * np.maximum(below, above)) | bool(self.problem.n_rates)
        return np.asarray(np.where(jumps, np.where(shares < 0.5, below, above), below + shares * (above - below)))

    def outcome(self) -> Outcome:
        """Play the rates forwards, in closed forms. The `error` is how far that ends from the recursion's value."""
        problem = self.problem
        particles = _Particles(np.zeros(1, np.int64), np.zeros(1), np.ones(1))
        revenue = problem.idle_revenue * problem.horizon
        risk = 0.0
        with track_progress("Playing the rates forwards", self.lengths.size) as show:
            for number, length in enumerate(self.lengths):
                levels, exposures, weights = particles
                rates = self._look_up(number, levels, exposures)
                added_exposures = problem.wear[0](rates) * length
                shapes = problem.prior_shape + levels
                shocks = problem.posterior_mean(levels, exposures) * added_exposures
                levels_left = problem.failure_level - levels
                risks = failure_risk(shapes, levels_left, shocks)
                at_risk = risks * weights > _NEGLIGIBLE
                uptimes = np.ones(levels.size)
                uptimes[at_risk] = uptime_share(shapes[at_risk], levels_left[at_risk], shocks[at_risk])
                revenue += float(length * (weights * uptimes) @ (problem.revenue(rates) - problem.idle_revenue))
                risk += float(weights @ risks)
                particles = self._survivors(particles, added_exposures)
                show(number + 1)
        cost = risk * problem.costs[-1] + float(particles.weights @ np.array(problem.costs)[particles.levels])
        return Outcome(revenue, cost, min(risk, 1.0), abs(revenue - cost - float(self.new_values[0])))

    def _survivors(self, particles: _Particles, added_exposures: Array) -> _Particles:
        """Those of one level and cell merge at their mean exposure, which blurs less than moving them to nodes."""
        problem = self.problem
        levels, exposures, weights = particles
        growths = np.log1p(added_exposures / (problem.prior_rate + exposures))
        counts = likely_counts(problem.prior, problem.failure_level, growths)
        exposures = exposures + added_exposures
        cells = np.rint(_PARTS_A_CELL * self._positions(exposures)).astype(np.int64)
        totals = np.zeros((cells.max(initial=0) + 1, problem.failure_level, 2))
        spread(levels, weights, problem.prior_shape + levels, growths, counts, exposures, cells, totals)
        kept = totals[..., 0] > _NEGLIGIBLE
        weights, weighted_exposures = totals[kept].T.copy()
        return _Particles(np.nonzero(kept)[1].copy(), weighted_exposures / weights, weights)


def _work(problem: UnknownRate, length: float, fineness: float) -> tuple[float, float]:
    """That of the tables for periods up to this length, and that of solving and playing each period."""
    counts = likely_counts(problem.prior, problem.failure_level, _growth_nodes(problem, length, fineness))
    work_a_state = _WORK_A_STATE + _WORK_AN_ACTION_VALUE * _RATE_STEPS * fineness + _WORK_A_COUNT * counts.sum()
    states = _exposure_nodes(problem, fineness).size * problem.failure_level
    setup_work = _WORK_A_PROBABILITY * counts.size * counts.max() * problem.failure_level
    return float(setup_work), float(_WORK_A_PERIOD + states * work_a_state)


def _exposure_nodes(problem: UnknownRate, fineness: float) -> Array:
    """In `log(1 + E/β)`. A start may already hold the largest exposure, and the horizon can add as much again."""
    span = math.log1p(2 * problem.max_exposure / problem.prior_rate)
    cells = np.clip(span * math.sqrt(problem.failure_level) / _EXPOSURE_STEP, _FEWEST_CELLS, _MOST_CELLS)
    return np.linspace(0, span, int(cells * fineness) + 1)


def _growth_nodes(problem: UnknownRate, length: float, fineness: float) -> Array:
    return growth_nodes(problem.prior, problem.failure_level, problem.max_exposure * length / problem.horizon, fineness)
