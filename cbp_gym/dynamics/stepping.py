"""The compiled steps behind one interface: of the paper's machines, of a declared system, and of one with a gauge."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.declared.gauge import GAUGE_ENTRIES, Gauge
from cbp_gym.dynamics import gauge_kernel, kernel, table_kernel
from cbp_gym.dynamics.compiler import uncompiled
from cbp_gym.dynamics.episodes import Episodes, allocate, view_episodes
from cbp_gym.dynamics.packed_curves import pack_curve, pack_each
from cbp_gym.dynamics.packed_model import pack_problem
from cbp_gym.dynamics.sensing import kernels_of
from cbp_gym.dynamics.table_episodes import TableEpisodes, allocate_table_episodes, common_lines, view_table_episodes
from cbp_gym.model.problem import Problem, later_intervals
from cbp_gym.model.spaces import action_range
from cbp_gym.model.starts import Start
from cbp_gym.model.state import State


class Stepper(Protocol):
    """One problem's kernels, and what its flat arrays `reals` and `counts` mean. It holds no episodes.

    Attributes:
        packed: The problem as the kernels take it.
        observe: `observe(packed, reals, counts, out)` writes the observations.
        step: `step(packed, reals, counts, ended, actions, out, restart)` advances and then observes.
    """

    packed: Any
    observe: Callable[..., None]
    step: Callable[..., int]

    def allocate(self, rows: int) -> tuple[Array, Array]:
        """New arrays `reals` and `counts`."""

    def episodes(self, reals: Array, counts: Array, rows: int) -> Episodes:
        """Named views of them."""

    def own_info(self, reals: Array, counts: Array, rows: int) -> dict[str, Array]:
        """A view for each key of the info that is no field of `Episodes`."""

    def reset(self, reals: Array, counts: Array, mask: Array, start: Start | None) -> None:
        """Begin the next episode of the rows in `mask`."""

    def read(self, reals: Array, counts: Array, rows: int) -> State:
        """A copy of what an agent could know, at full precision."""

    def write(self, reals: Array, counts: Array, rows: Array | slice, state: State) -> None:
        """Put these rows in given states, to be observed."""

    def costs_and_failures(self, reals: Array, counts: Array, rows: int) -> tuple[Array, Array]:
        """Of ended episodes: all that each has paid, shape (rows,), and which machines failed, (rows, machines)."""

    def drawn_lines(self, reals: Array, counts: Array, rows: int) -> tuple[Array, ...]:
        """What a picture of an episode needs beside the times, levels and rates."""


class LevelStepper:
    """The `Stepper` of machines with wear levels."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.packed = pack_problem(problem)
        self.observe, self.step = kernels_of(problem)

    def allocate(self, rows: int) -> tuple[Array, Array]:
        return allocate(rows, self._problem.machines)

    def episodes(self, reals: Array, counts: Array, rows: int) -> Episodes:
        return uncompiled(view_episodes)(reals, counts, rows)

    def own_info(self, reals: Array, counts: Array, rows: int) -> dict[str, Array]:
        return {}

    def reset(self, reals: Array, counts: Array, mask: Array, start: Start | None) -> None:
        if start is None:
            kernel.reset(self.packed, reals, counts, mask, False, kernel.ANY_CONTEXT)
            return
        episodes = self.episodes(reals, counts, mask.size)
        rows = np.flatnonzero(mask)
        episodes.level.T[rows] = start.levels
        episodes.time_left[rows] = start.time_left
        episodes.exposure[rows] = start.exposure
        context = kernel.ANY_CONTEXT if start.context is None else start.context
        kernel.reset(self.packed, reals, counts, mask, True, context)
        if start.base_rate is not None:
            episodes.base_rate[0, rows] = start.base_rate

    def read(self, reals: Array, counts: Array, rows: int) -> State:
        problem = self._problem
        episodes = self.episodes(reals, counts, rows)
        return State(
            level=episodes.level.T[:rows].copy(),
            time_left=episodes.time_left[:rows].copy(),
            exposure=episodes.exposure[:rows].copy() if problem.prior else None,
            base_rate=episodes.base_rate[0, :rows].copy() if problem.shows_drawn_rate else None,
            context=episodes.context[:rows].copy() if problem.contexts else None,
        )

    def write(self, reals: Array, counts: Array, rows: Array | slice, state: State) -> None:
        problem = self._problem
        episodes = self.episodes(reals, counts, 0)
        episodes.level.T[rows] = state.level
        episodes.time_left[rows] = state.time_left
        episodes.later_intervals[rows] = later_intervals(state.time_left, problem.interval)
        if state.exposure is not None:
            episodes.exposure[rows] = state.exposure
        episodes.context[rows] = 0 if state.context is None else state.context
        episodes.failure_level[rows] = problem.failure_levels(state)[:, 0]
        episodes.last_shock[rows] = -1
        episodes.base_rate.T[rows] = problem.base_rates_in(state)

    def costs_and_failures(self, reals: Array, counts: Array, rows: int) -> tuple[Array, Array]:
        final = self.read(reals, counts, rows)
        return self._problem.maintenance_costs(final).sum(axis=1), self._problem.has_failed(final)

    def drawn_lines(self, reals: Array, counts: Array, rows: int) -> tuple[Array, ...]:
        return ()


class TableStepper:
    """The `Stepper` of a declared system, which shows the `observations` (states, entries) and then the times."""

    def __init__(self, problem: Any, observations: Array) -> None:
        self._problem: Problem = problem
        self._info_lines: dict[str, tuple[type, int | slice]] = problem.info_lines
        self._info_size: int = problem.graph.infos.shape[1]
        self._first_states = np.flatnonzero(problem.tables.start_probabilities)
        self.observe: Callable[..., None] = table_kernel.observe
        self.step: Callable[..., int] = table_kernel.step

        numbers = np.zeros(table_kernel.NUMBERS)
        numbers[table_kernel.HORIZON] = problem.horizon
        numbers[table_kernel.INTERVAL] = problem.interval
        numbers[table_kernel.INTERVALS] = problem.n_intervals
        numbers[table_kernel.PHASES] = problem.phases.max() + 1
        numbers[table_kernel.REACTS] = problem.react_to_shocks
        numbers[table_kernel.RANDOM_START] = problem.random_start
        numbers[table_kernel.MAX_RATE] = problem.max_rate
        numbers[[table_kernel.ACTION_LOW, table_kernel.ACTION_HIGH]] = action_range(problem)
        thresholds = problem.tables.start_probabilities[self._first_states].cumsum()
        model = table_kernel.TableModel(
            numbers,
            *pack_each([problem.revenue, *problem.wear], pack_curve),
            observations=observations,
            infos=problem.graph.infos,
            first_states=self._first_states,
            start_thresholds=thresholds / thresholds[-1],
            phases=problem.phases,
            tables=tuple(problem.tables),
        )
        self._system = tuple(model)
        self.packed = self._system

    def allocate(self, rows: int) -> tuple[Array, Array]:
        return allocate_table_episodes(rows, self._problem.machines, self._info_size)

    def table_episodes(self, reals: Array, counts: Array, rows: int) -> TableEpisodes:
        sizes = (self._problem.machines, self._info_size)
        common = uncompiled(view_episodes)(reals, counts[: common_lines(counts, *sizes)], rows)
        return uncompiled(view_table_episodes)(common, reals, counts, *sizes)

    def episodes(self, reals: Array, counts: Array, rows: int) -> Episodes:
        return self.table_episodes(reals, counts, rows).common

    def own_info(self, reals: Array, counts: Array, rows: int) -> dict[str, Array]:
        episodes = self.table_episodes(reals, counts, rows)
        lines = {int: episodes.whole_infos, float: episodes.real_infos}
        return {key: lines[kind][place] for key, (kind, place) in self._info_lines.items()}

    def reset(self, reals: Array, counts: Array, mask: Array, start: Start | None) -> None:
        first_states = np.array(start.numbers, np.int64) if start else self._first_states
        table_kernel.reset(self._system, reals, counts, mask, first_states, start.time_left if start else 0.0)

    def read(self, reals: Array, counts: Array, rows: int) -> State:
        episodes = self.table_episodes(reals, counts, rows)
        time_left = episodes.common.time_left[:rows].copy()
        return self._problem.numbered_states(episodes.state[:rows].copy(), time_left, episodes.at_decision[:rows] > 0)

    def write(self, reals: Array, counts: Array, rows: Array | slice, state: State) -> None:
        episodes = self.table_episodes(reals, counts, 0)
        episodes.state[rows] = state.number
        episodes.at_decision[rows] = state.at_decision
        episodes.common.time_left[rows] = state.time_left
        episodes.common.later_intervals[rows] = later_intervals(state.time_left, self._problem.interval)

    def costs_and_failures(self, reals: Array, counts: Array, rows: int) -> tuple[Array, Array]:
        episodes = self.table_episodes(reals, counts, rows)
        return episodes.costs_paid[:rows].copy(), episodes.has_ever_failed.T[:rows] > 0

    def drawn_lines(self, reals: Array, counts: Array, rows: int) -> tuple[Array, ...]:
        episodes = self.table_episodes(reals, counts, rows)
        return episodes.state, episodes.setting


class GaugeStepper(TableStepper):
    """The `Stepper` of a declared system whose level is read with noise."""

    def __init__(self, problem: Problem, gauge: Gauge) -> None:
        room_for_gauge = ((0, 0), (len(GAUGE_ENTRIES), 0))
        super().__init__(problem, np.pad(gauge.entries_in_view, room_for_gauge))
        self._gauge = gauge
        self.packed = tuple(gauge_kernel.GaugeModel(self._system, gauge.levels, gauge.failure_level, gauge.noise))
        self.observe = gauge_kernel.observe
        self.step = gauge_kernel.step

    def drawn_lines(self, reals: Array, counts: Array, rows: int) -> tuple[Array, ...]:
        observations = np.zeros((rows, self._gauge.layout.width), np.float32)
        self.observe(self.packed, reals, counts, observations)
        return *super().drawn_lines(reals, counts, rows), self._gauge.readings(observations)


@lru_cache(maxsize=16)
def stepper_of(problem: Any) -> Stepper:
    """Whatever the kernels cannot step is refused here."""
    if problem.has_levels:
        return LevelStepper(problem)
    if problem.gauge:
        return GaugeStepper(problem, problem.gauge)
    return TableStepper(problem, problem.graph.observations)
