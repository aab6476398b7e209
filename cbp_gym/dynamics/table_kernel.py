"""The compiled step of a declared system, which reads its `Tables`.

Each source of jumps, a machine or the events, fires when its accumulated intensity passes an exponential draw. The
draws are keyed by the source's count of jumps, so a renewed machine gets new ones, and actions never shift them.
"""

from typing import Any, NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts
from cbp_gym.dynamics.draws import (
    EVENT_STREAM,
    START_STREAM,
    TARGET_STREAMS,
    draw_exponential,
    draw_uniform,
    episode_key,
)
from cbp_gym.dynamics.kernel import NOT_FINITE, actions_are_finite
from cbp_gym.dynamics.packed_curves import packed_curve_at
from cbp_gym.dynamics.table_episodes import NO_JUMP, TableEpisodes, view_table_episodes
from cbp_gym.model.problem import later_intervals
from cbp_gym.model.spaces import rate_of_action
from cbp_gym.model.tables import Tables

# The entries of `TableModel.numbers`
HORIZON, INTERVAL, INTERVALS, REACTS, RANDOM_START, MAX_RATE, ACTION_LOW, ACTION_HIGH, NUMBERS = range(9)

# The counters of the start stream
_IS_RANDOM_DRAW, _TIME_DRAW, _STATE_DRAW = range(3)
DRAWN_STATE = -1

_LATEST_ENTRY = 1 - 2e-5  # Of `time_to_decision` after a jump, which a policy must be able to tell from 1
_NO_SOURCE = -1

_later_intervals = inlined(later_intervals)
_rate_of_action = inlined(rate_of_action)


class TableModel(NamedTuple):
    """A declared problem as the kernels read it. They take it as a plain tuple, which numba receives faster."""

    numbers: Array  # (NUMBERS,)
    curves: Array  # The revenue, and then each distinct wear curve
    curve_starts: Array  # (1 + machines,)
    observations: Array  # (states, entries)
    infos: Array  # (states, names)
    start_thresholds: Array  # (states,), the cumulative probabilities of the first state
    tables: Any  # `Tables`


@inlined
def _view(packed: Any, reals: Array, counts: Array, rows: int) -> tuple[TableModel, TableEpisodes]:
    model = TableModel(packed[0], packed[1], packed[2], packed[3], packed[4], packed[5], Tables(*packed[6]))
    machines = model.tables.rate_limits.shape[1]
    return model, view_table_episodes(reals, counts, rows, machines, model.infos.shape[1])


@inlined
def _stream(episodes: TableEpisodes, source: int) -> int:
    return source if source < episodes.machines else EVENT_STREAM


@inlined
def _enter(model: TableModel, episodes: TableEpisodes, row: int, state: int) -> None:
    episodes.state[row] = state
    for machine in range(episodes.machines):
        episodes.has_ever_failed[machine, row] |= model.tables.has_failed[state, machine]


@without_refcounts
def _begin_episode(packed: Any, reals: Array, counts: Array, row: int, state: int, time_left: float) -> None:
    """In this state, or in a `DRAWN_STATE`. With no `time_left`, a `random_start` share of episodes begin anywhere."""
    model, episodes = _view(packed, reals, counts, 0)
    common = episodes.common
    numbers = model.numbers
    common.episode[row] += 1
    key = episode_key(common.seed[row], common.episode[row])
    common.key[row] = key

    if time_left == 0:
        time_left = numbers[HORIZON]
        if draw_uniform(key, START_STREAM, _IS_RANDOM_DRAW) < numbers[RANDOM_START]:
            state = int(draw_uniform(key, START_STREAM, _STATE_DRAW) * len(model.observations))
            time_left -= int(draw_uniform(key, START_STREAM, _TIME_DRAW) * numbers[INTERVALS]) * numbers[INTERVAL]
    if state == DRAWN_STATE:
        state = np.searchsorted(model.start_thresholds, draw_uniform(key, START_STREAM, _STATE_DRAW))  # type: ignore[assignment]

    later = _later_intervals(time_left, numbers[INTERVAL])
    common.time_left[row] = time_left
    common.later_intervals[row] = later
    common.reward[row] = 0.0
    episodes.at_decision[row] = time_left / numbers[INTERVAL] - later > 1 - 1e-9
    episodes.costs_paid[row] = 0.0
    episodes.setting[row] = 0
    for source in range(episodes.machines + 1):
        common.level[source, row] = 0
        common.rate[source, row] = 0.0
        common.base_rate[source, row] = 1.0
        common.hazard_left[source, row] = draw_exponential(key, _stream(episodes, source), 0)
    for machine in range(episodes.machines):
        episodes.has_ever_failed[machine, row] = 0
    _enter(model, episodes, row, state)


@without_refcounts
def reset(packed: Any, reals: Array, counts: Array, mask: Array, state: int, time_left: float) -> None:
    """Begin the next episode of the rows in `mask` (rows,). `state` and `time_left` are as for `_begin_episode`."""
    for row in range(mask.size):
        if mask[row]:
            _begin_episode(packed, reals, counts, row, state, time_left)


@inlined
def _pay(episodes: TableEpisodes, row: int, cost: float) -> None:
    episodes.common.reward[row] -= cost
    episodes.costs_paid[row] += cost


@inlined
def _read_switches(model: TableModel, episodes: TableEpisodes, row: int, actions: Array) -> None:
    setting = 0
    for switch in range(actions.shape[1] - episodes.machines):
        setting += (actions[row, episodes.machines + switch] > 0) << switch
    state = episodes.state[row]
    episodes.setting[row] = setting
    _pay(episodes, row, model.tables.switch_costs[state, setting])
    _enter(model, episodes, row, model.tables.switch_targets[state, setting])


@inlined
def _hold_rates(model: TableModel, episodes: TableEpisodes, row: int, actions: Array, is_first: bool) -> float:
    """Set each source's intensity in the current state, and return the revenue per unit of time."""
    common = episodes.common
    tables = model.tables
    numbers = model.numbers
    state = episodes.state[row]
    output = 0.0
    for source in range(tables.intensities.shape[1]):
        intensity = tables.intensities[state, source]
        if source < episodes.machines:
            action = np.float64(actions[row, source])
            asked = _rate_of_action(action, numbers[ACTION_LOW], numbers[ACTION_HIGH], numbers[MAX_RATE])
            rate = min(asked, tables.rate_limits[state, source])
            output += rate
            intensity *= packed_curve_at(model.curves, model.curve_starts[1 + source], rate)
            if is_first:
                common.rate[source, row] = rate
        common.wear[source, row] = intensity
    episodes.held_state[row] = state
    return float(tables.prices[state] * packed_curve_at(model.curves, 0, output))


@inlined
def _wait(model: TableModel, episodes: TableEpisodes, row: int, longest: float) -> tuple[float, int]:
    """Spend the hazards up to the first jump, or for the `longest` time. Returns the time, and the jump's source."""
    common = episodes.common
    sources = model.tables.intensities.shape[1]
    duration = longest
    first_source = _NO_SOURCE
    for source in range(sources):
        intensity = common.base_rate[source, row] * common.wear[source, row]
        if common.hazard_left[source, row] < intensity * duration:
            duration = max(common.hazard_left[source, row], 0.0) / intensity
            first_source = source
    for source in range(sources):
        spent = common.base_rate[source, row] * common.wear[source, row] * duration
        common.hazard_left[source, row] = max(common.hazard_left[source, row] - spent, 0.0)
    return duration, first_source


@inlined
def _jump(model: TableModel, episodes: TableEpisodes, row: int, source: int) -> None:
    common = episodes.common
    tables = model.tables
    stream = _stream(episodes, source)
    count = common.level[source, row] + 1
    common.level[source, row] = count
    common.hazard_left[source, row] = draw_exponential(common.key[row], stream, count)

    group = episodes.state[row] * tables.intensities.shape[1] + source
    jump = tables.first_jump[group]
    last_jump = tables.first_jump[group + 1] - 1
    if jump < last_jump:
        draw = draw_uniform(common.key[row], TARGET_STREAMS + stream, count)
        while jump < last_jump and draw >= tables.jump_probabilities[jump]:
            draw -= tables.jump_probabilities[jump]
            jump += 1
    episodes.jump_target[row] = tables.jump_targets[jump]
    _enter(model, episodes, row, tables.jump_targets[jump])


@inlined
def _step_row(model: TableModel, episodes: TableEpisodes, row: int, actions: Array) -> bool:
    """Returns whether the episode has ended."""
    common = episodes.common
    tables = model.tables
    if episodes.at_decision[row]:
        _read_switches(model, episodes, row, actions)

    decision = common.later_intervals[row] * model.numbers[INTERVAL]
    has_arrived = False
    is_first = True
    while not has_arrived and (is_first or not model.numbers[REACTS]):
        revenue = _hold_rates(model, episodes, row, actions, is_first)
        duration, source = _wait(model, episodes, row, common.time_left[row] - decision)
        common.reward[row] += revenue * duration
        common.duration[row] += duration
        common.time_left[row] -= duration
        if source != _NO_SOURCE:
            _jump(model, episodes, row, source)
        has_arrived = source == _NO_SOURCE or common.time_left[row] <= decision
        is_first = False

    episodes.at_decision[row] = has_arrived and decision > 0
    if not has_arrived:
        return False
    common.time_left[row] = decision
    state = episodes.state[row]
    if decision == 0:
        _pay(episodes, row, tables.final_costs[state])
        return True
    common.later_intervals[row] -= 1
    _pay(episodes, row, tables.tick_costs[state])
    _enter(model, episodes, row, tables.tick_targets[state])
    return False


@without_refcounts
def observe(packed: Any, reals: Array, counts: Array, out: Array) -> None:
    """Write the observations to `out`, shape (rows, width), and bring the info up to date."""
    model, episodes = _view(packed, reals, counts, len(out))
    common = episodes.common
    entries = model.observations.shape[1]
    per_horizon = 2 / model.numbers[HORIZON]
    per_interval = 2 / model.numbers[INTERVAL]
    for row in range(len(out)):
        state = episodes.state[row]
        for entry in range(entries):
            out[row, entry] = model.observations[state, entry]
        to_decision = common.time_left[row] * per_interval - 2 * common.later_intervals[row] - 1
        out[row, entries] = common.time_left[row] * per_horizon - 1
        out[row, entries + 1] = 1.0 if episodes.at_decision[row] else min(max(to_decision, -1.0), _LATEST_ENTRY)
        for name in range(model.infos.shape[1]):
            episodes.real_infos[name, row] = model.infos[state, name]
            episodes.whole_infos[name, row] = int(model.infos[state, name])


@without_refcounts
def step(packed: Any, reals: Array, counts: Array, ended: Array, actions: Array, out: Array, restart: bool) -> int:
    """As `kernel.advance`, and then `observe`. `actions` has shape (rows, machines + switches)."""
    if not actions_are_finite(actions, ended):
        return NOT_FINITE
    model, episodes = _view(packed, reals, counts, ended.size)
    common = episodes.common
    endings = 0
    for row in range(ended.size):
        common.reward[row] = 0.0
        common.duration[row] = 0.0
        episodes.setting[row] = 0
        episodes.jump_target[row] = NO_JUMP
        if not ended[row]:
            ended[row] = _step_row(model, episodes, row, actions)
            endings += ended[row]
        elif restart:
            ended[row] = False
            _begin_episode(packed, reals, counts, row, DRAWN_STATE, 0.0)
        else:
            for machine in range(episodes.machines):
                common.rate[machine, row] = 0.0
    observe(packed, reals, counts, out)
    return endings
