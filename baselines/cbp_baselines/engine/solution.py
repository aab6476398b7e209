"""The optimum of a declared system, as `solve` returns it."""

import warnings
from abc import abstractmethod
from typing import Any

import numpy as np

from cbp_baselines.engine.best_rates import best_rates
from cbp_baselines.engine.decisions import choose_settings
from cbp_baselines.engine.hjb import solve_hjb
from cbp_baselines.solvers.solution import Solution
from cbp_gym.arrays import Array
from cbp_gym.declared.problem import DeclaredProblem
from cbp_gym.dynamics.batch import Batch
from cbp_gym.dynamics.table_episodes import NO_JUMP
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import later_intervals
from cbp_gym.model.state import State
from cbp_gym.model.tables import switch_settings


class DeclaredSolution(Solution):
    """At a decision time, a value is that before the switches are read, and the rates are for the state after."""

    problem: DeclaredProblem

    def switches_at(self, state: Any, time_left: Any) -> Array:
        """Which switches are best turned on, with a last axis over them. The arguments are as for `value_at`."""
        checked, shape = self._checked_state(state, time_left)
        return self.switches(checked).reshape(*shape, self.problem.n_switches)

    @abstractmethod
    def switches(self, state: State) -> Array:
        """`switches_at`, with no checks. None is on between decision times."""

    def _checked_state(self, level: Any, time_left: Any, *others: Any) -> tuple[State, tuple[int, ...]]:
        problem = self.problem
        if any(each is not None for each in others):
            raise InputError("A declared system takes only a state, or a list of states, and the time left.")
        times = checks.within("time_left", time_left, problem.horizon)
        try:
            numbers, times = np.broadcast_arrays(problem.numbers_of(level, times), times)
        except InputError:
            raise
        except (ValueError, IndexError):
            raise InputError("The shapes of the states' parts and of time_left must broadcast together.") from None
        at_decision = times / problem.interval - later_intervals(times, problem.interval) > 1 - 1e-9
        return problem.numbered_states(numbers.flatten(), times.flatten(), at_decision.flatten()), numbers.shape


class SystemSolution(DeclaredSolution):
    """From the HJB equation of a system whose state is in view."""

    def __init__(self, problem: DeclaredProblem, tolerance: float) -> None:
        self.problem = problem
        self._optimum = solve_hjb(problem, tolerance)
        self.value = float(problem.tables.start_probabilities @ self._optimum.at_decisions[-1])
        holds_everywhere = self._optimum.worst_error <= tolerance
        self.error = self._optimum.worst_error if holds_everywhere else self._optimum.error

    def values(self, state: State) -> Array:
        numbers, later, to_decision = self._placed(state)
        is_start = (state.time_left == self.problem.horizon) & (self.problem.tables.start_probabilities[numbers] == 1)
        if self._optimum.worst_error > self.error and not is_start.all():
            warnings.warn(
                "This system is large, so its error holds for the optimum from the start. In the worst state and time, "
                f"a value may be off by {self._optimum.worst_error:.2g}.",
                stacklevel=3,
            )
        inside = self._at(numbers[:, None], later, to_decision)[:, 0]
        return np.where(np.asarray(state.at_decision), self._optimum.at_decisions[later, numbers], inside)

    def switches(self, state: State) -> Array:
        return np.asarray(switch_settings(self.problem.n_switches)[self._settings(state)])

    def rates(self, state: State) -> Array:
        return self._best_rates(*self._held(state))

    def rates_to_hold(self, state: State) -> Array:
        """The best rates at the mean time of a step, which the next jump may end long before the next decision."""
        held, later, to_decision = self._held(state)
        intensities = self.problem.tables.intensities[held]
        intensities[:, : self.problem.machines] *= self.problem.wear_at(self._best_rates(held, later, to_decision))
        mean_jumps = (intensities.sum(axis=1) * to_decision).clip(1e-4, 500)
        share_passed = 1 / mean_jumps - 1 / np.expm1(mean_jumps)
        return self._best_rates(held, later, (1 - share_passed) * to_decision)

    def _held(self, state: State) -> tuple[Array, Array, Array]:
        """`_placed`, once any switches are set."""
        numbers, later, to_decision = self._placed(state)
        switched = self.problem.tables.switch_targets[numbers, self._settings(state)]
        return np.where(np.asarray(state.at_decision), switched, numbers), later, to_decision

    def _best_rates(self, held: Array, later: Array, to_decision: Array) -> Array:
        wear_prices = self._losses(held, later, to_decision) * self.problem.tables.intensities[held]
        chooser = self._optimum.chooser
        return best_rates(chooser.one, chooser.several, held, wear_prices[:, : self.problem.machines].copy())

    def shock_costs(self, state: State) -> Array:
        return self._losses(*self._placed(state))[:, : self.problem.machines]

    def start_advantages(self, state: State) -> Array:
        return np.asarray(self._optimum.at_decisions[-1, state.number] - self.value)

    def control_variate(self, batch: Batch, before: State, after: State) -> Array:
        """Each jump's loss is taken to be linear in the time, between the step's start and the next decision time."""
        stepper: Any = batch.stepper
        episodes = stepper.table_episodes(batch.reals, batch.counts, batch.rows)
        targets = episodes.jump_target[: batch.rows]
        rows = np.flatnonzero((batch.duration > 0) | (targets != NO_JUMP))
        held = episodes.held_state[rows]
        targets = np.where(targets[rows] == NO_JUMP, held, targets[rows])
        intensities = episodes.common.wear.T[rows, : self.problem.tables.intensities.shape[1]]
        _, later, planned = self._placed(before.select(rows))
        duration = batch.duration[rows]
        share_passed = duration / np.maximum(planned, 1e-300)

        correction = np.zeros(batch.rows)
        for to_decision, weight_at_jump, mean_weight in (
            (planned, 1 - share_passed, 1 - share_passed / 2),
            (0 * planned, share_passed, share_passed / 2),
        ):
            values = self._at(np.column_stack([held, targets]), later, to_decision)
            expected_loss = duration * (intensities * self._losses(held, later, to_decision)).sum(axis=1)
            correction[rows] += weight_at_jump * (values[:, 0] - values[:, 1]) - mean_weight * expected_loss
        return correction

    def _placed(self, state: State) -> tuple[Array, Array, Array]:
        """The states' numbers, how many intervals follow theirs, and the time to its end."""
        interval = self.problem.interval
        later = later_intervals(state.time_left, interval).astype(np.int64)
        return self.problem.state_numbers(state), later, (state.time_left - later * interval).clip(0, interval)

    def _at(self, numbers: Array, later: Array, to_decision: Array) -> Array:
        """The values of `numbers` (rows, columns), at times inside an interval."""
        return self._optimum.trajectory.at(numbers, 2 * later * self.problem.interval + to_decision)

    def _settings(self, state: State) -> Array:
        tables = self.problem.tables
        numbers, later, to_decision = self._placed(state)
        by_setting = self._at(tables.switch_targets[numbers], later, to_decision) - tables.switch_costs[numbers]
        return np.where(np.asarray(state.at_decision), choose_settings(self.problem, by_setting)[1], 0)

    def _losses(self, numbers: Array, later: Array, to_decision: Array) -> Array:
        """The value that each source's jump takes away on average, shape (rows, sources)."""
        tables = self.problem.tables
        sources = tables.intensities.shape[1]
        groups = (numbers[:, None] * sources + np.arange(sources)).ravel()
        counts = tables.first_jump[groups + 1] - tables.first_jump[groups]
        # A line for each jump of each row and source
        owners = np.repeat(np.arange(groups.size), counts)
        jumps = np.arange(owners.size) + (tables.first_jump[groups] - (counts.cumsum() - counts))[owners]
        rows = owners // sources
        values = self._at(np.column_stack([numbers[rows], tables.jump_targets[jumps]]), later[rows], to_decision[rows])
        losses = tables.jump_probabilities[jumps] * (values[:, 0] - values[:, 1])
        return np.bincount(owners, losses, minlength=groups.size).astype(float).reshape(-1, sources)
