"""The optimum of a problem with noisy readings, as `solve` returns it."""

import warnings
from typing import Any

import numpy as np

from cbp_baselines.engine.grid import step_starts
from cbp_baselines.engine.solution import DeclaredSolution
from cbp_baselines.noisy.beliefs import Memory, tracked_beliefs
from cbp_baselines.noisy.bracket import Bracket
from cbp_baselines.noisy.control_variate import BeliefControlVariate
from cbp_baselines.noisy.model import belief_model, controls_of
from cbp_baselines.noisy.observations import read_observations
from cbp_baselines.noisy.plan import consult, start_values
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.errors import InputError
from cbp_gym.maintenance.noisy import NoisyMachine
from cbp_gym.model.state import State

_NOTABLE_WIDTH = 1e-4  # Of the optimum


class NoisySolution(DeclaredSolution):
    """`value` is the middle of a proven bracket, and `error` half its width.

    Its values, rates and switches in a state are for a level that is known at that decision time, and read with noise
    from then on.

    Args:
        problem: What was solved.
        bracket: Both ends, and the plan.
        is_quick: Whether nobody has chosen its width.
    """

    problem: NoisyMachine

    def __init__(self, problem: NoisyMachine, bracket: Bracket, is_quick: bool) -> None:
        self.problem = problem
        self.value = bracket.middle
        self.error = bracket.error
        self._bracket = bracket
        self._model = belief_model(problem)
        if is_quick and 2 * self.error > _NOTABLE_WIDTH * abs(self.value):
            self.caveat = (
                f"The optimum is known only to lie from {bracket.lower:.6g} to {bracket.upper:.6g}, a bracket "
                f"{_width_in_words(bracket)} wide, and this score is against its middle. Call solve(env, tolerance=…) "
                "or run `cbp solve --tolerance` once, and later scores use that narrower bracket."
            )

    def act(self, observations: Array, memory: Any, episode_start: Any) -> tuple[Array, Memory]:
        """The `HistoryRule` that tracks the belief and follows the plan."""
        seen = read_observations(self.problem, observations)
        beliefs = tracked_beliefs(self._model, seen, memory, episode_start)
        actions = consult(self._bracket.plan, seen.intervals, seen.views, beliefs)[0]
        return controls_of(self.problem, actions), Memory(beliefs, seen.intervals, seen.views, actions)

    def values(self, state: State) -> Array:
        if not np.all(state.at_decision):
            raise InputError(
                f"With reading_noise, time_left must be a decision time: a positive multiple of "
                f"{self.problem.interval:g}."
            )
        intervals, views, levels = self._placed(state)
        lower = self._consult(state)[1]
        upper = self._bracket.known_level_bounds[intervals, views, levels]
        error = (upper - lower).max(initial=0) / 2
        if error > 2 * self.error:
            warnings.warn(
                "The error is for the optimum from a new machine. The values by state, as in value_at and policy.csv, "
                f"may be off by up to {error:.2g} where good policies seldom come.",
                stacklevel=3,
            )
        return np.asarray((lower + upper) / 2)

    def rates(self, state: State) -> Array:
        return controls_of(self.problem, self._consult(state)[0])[:, :1]

    def switches(self, state: State) -> Array:
        are_on = controls_of(self.problem, self._consult(state)[0])[:, 1:] > 0
        return np.asarray(are_on & np.asarray(state.at_decision)[:, None])

    def shock_costs(self, state: State) -> Array:
        """None: `history_control_variate` takes out the noise of a whole step."""
        return np.zeros((state.time_left.size, 1))

    def control_variate(self, batch: Batch, before: State, after: State) -> Array:
        return np.zeros(batch.rows)

    def history_control_variate(self, batch: Batch, may_see_more: bool) -> BeliefControlVariate:
        return BeliefControlVariate(self._model, self._bracket.plan, batch, may_see_more)

    def start_advantages(self, state: State) -> Array:
        by_view = start_values(self._bracket.plan)
        return np.asarray(by_view[self._model.view_of[state.number]] - self._model.start_probabilities @ by_view)

    def _placed(self, state: State) -> tuple[Array, Array, Array]:
        """The states' intervals, views and levels."""
        starts = step_starts(self.problem, state)
        return starts.intervals, self._model.view_of[starts.states], self.problem.gauge.levels[starts.states]

    def _consult(self, state: State) -> tuple[Array, Array]:
        intervals, views, levels = self._placed(state)
        return consult(self._bracket.plan, intervals, views, np.eye(self._model.levels)[levels])


def _width_in_words(bracket: Bracket) -> str:
    width = bracket.upper - bracket.lower
    return f"{100 * width / abs(bracket.middle):.2g}%" if abs(bracket.middle) > width else f"{width:.2g}"
