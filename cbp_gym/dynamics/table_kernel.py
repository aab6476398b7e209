"""The compiled step of a declared system, which reads its `Tables`.

Each source of jumps, a machine or the events, fires when its accumulated intensity passes an exponential draw. The
draws are keyed by the source's count of jumps, so a renewed machine gets new ones, and actions never shift them.
As in `kernel`, the step is a series of passes along the rows, and only the rows with a jump take a scalar path.
"""

from typing import Any, NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, inlined_by_numba, without_refcounts
from cbp_gym.dynamics.draws import (
    EVENT_STREAM,
    START_STREAM,
    TARGET_STREAMS,
    draw_exponential,
    draw_uniform,
    episode_key,
)
from cbp_gym.dynamics.episodes import view_episodes
from cbp_gym.dynamics.kernel import NOT_FINITE, actions_are_finite
from cbp_gym.dynamics.packed_curves import apply_curve, view_curve
from cbp_gym.dynamics.table_episodes import NO_JUMP, TableEpisodes, common_lines, view_table_episodes
from cbp_gym.model.problem import later_intervals
from cbp_gym.model.spaces import rate_of_action
from cbp_gym.model.tables import LATEST_ENTRY, Tables

# The entries of `TableModel.numbers`
HORIZON, INTERVAL, INTERVALS, PHASES, REACTS, RANDOM_START, MAX_RATE, ACTION_LOW, ACTION_HIGH, NUMBERS = range(10)

# The counters of the start stream. A state that is drawn again takes the next ones.
_IS_RANDOM_DRAW, _TIME_DRAW, _STATE_DRAW = range(3)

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
    first_states: Array  # (starts,)
    start_thresholds: Array  # (starts,), their cumulative probabilities
    phases: Array  # (states,)
    tables: Any  # `Tables`


@inlined_by_numba
def view_tables(packed: Any, reals: Array, counts: Array, rows: int) -> tuple[TableModel, TableEpisodes]:
    model = TableModel(*packed[:-1], Tables(*packed[-1]))  # type: ignore[call-arg]
    machines = model.tables.rate_limits.shape[1]
    names = model.infos.shape[1]
    common = view_episodes(reals, counts[: common_lines(counts, machines, names)], rows)
    return model, view_table_episodes(common, reals, counts, machines, names)


@inlined
def _stream(episodes: TableEpisodes, source: int) -> int:
    return source if source < episodes.machines else EVENT_STREAM


@inlined
def _note_failures(model: TableModel, episodes: TableEpisodes, rows: int) -> None:
    """Call this after every change of state, since the next may be a repair."""
    for machine in range(episodes.machines):
        for row in range(rows):
            episodes.has_ever_failed[machine, row] |= model.tables.has_failed[np.uint64(episodes.state[row]), machine]


@inlined
def _random_state(model: TableModel, key: int, interval: int) -> int:
    """A uniform one of those that have this interval's phase."""
    counter = _STATE_DRAW
    while True:
        state = int(draw_uniform(key, START_STREAM, counter) * len(model.phases))
        if model.phases[state] == interval % model.numbers[PHASES]:
            return state
        counter += 1


@without_refcounts
def _begin_episode(packed: Any, reals: Array, counts: Array, row: int, first_states: Array, time_left: float) -> None:
    """As for `reset`."""
    model, episodes = view_tables(packed, reals, counts, 0)
    common = episodes.common
    numbers = model.numbers
    common.episode[row] += 1
    key = episode_key(common.seed[row], common.episode[row])
    common.key[row] = key

    state = first_states[np.searchsorted(model.start_thresholds, draw_uniform(key, START_STREAM, _STATE_DRAW))]
    if time_left == 0:
        time_left = numbers[HORIZON]
        if draw_uniform(key, START_STREAM, _IS_RANDOM_DRAW) < numbers[RANDOM_START]:
            interval = int(draw_uniform(key, START_STREAM, _TIME_DRAW) * numbers[INTERVALS])
            state = _random_state(model, key, interval)
            time_left -= interval * numbers[INTERVAL]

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
        episodes.has_ever_failed[machine, row] = model.tables.has_failed[state, machine]
    episodes.state[row] = state


@without_refcounts
def reset(packed: Any, reals: Array, counts: Array, mask: Array, first_states: Array, time_left: float) -> None:
    """Begin the next episode of the rows in `mask` (rows,), in one of `first_states` (starts,).

    With a `time_left` of 0 they begin with the whole horizon left, and a `random_start` share of them anywhere.
    """
    for row in range(mask.size):
        if mask[row]:
            _begin_episode(packed, reals, counts, row, first_states, time_left)


@inlined
def _read_switches(model: TableModel, episodes: TableEpisodes, ended: Array, actions: Array) -> None:
    """Begin each row's step. It pays for the switches if they are read now."""
    tables = model.tables
    rows = ended.size
    for row in range(rows):
        episodes.setting[row] = 0
    for switch in range(actions.shape[1] - episodes.machines):
        for row in range(rows):
            episodes.setting[row] += (actions[row, episodes.machines + switch] > 0) << switch
    for row in range(rows):
        is_read = (episodes.at_decision[row] != 0) & ~ended[row]
        state = np.uint64(episodes.state[row])  # Unsigned indices spare numba its check for negative ones.
        setting = np.uint64(episodes.setting[row] * is_read)
        cost = tables.switch_costs[state, setting] * is_read
        episodes.setting[row] = setting
        episodes.common.reward[row] = 0.0 - cost
        episodes.costs_paid[row] += cost
        episodes.state[row] = tables.switch_targets[state, setting] if is_read else episodes.state[row]
    _note_failures(model, episodes, rows)


@inlined
def _hold_rates(model: TableModel, episodes: TableEpisodes, actions: Array, is_first: bool) -> None:
    """Set each source's intensity in the current states, and the revenue per unit of time in `output`."""
    common = episodes.common
    tables = model.tables
    rows = len(actions)
    low, high, max_rate = model.numbers[ACTION_LOW], model.numbers[ACTION_HIGH], model.numbers[MAX_RATE]
    for row in range(rows):
        common.output[row] = 0.0
        episodes.held_state[row] = episodes.state[row]
    for machine in range(episodes.machines):
        rates = common.rate[machine] if is_first else episodes.wait  # The info shows only the first round's.
        for row in range(rows):
            limit = tables.rate_limits[np.uint64(episodes.state[row]), machine] * episodes.is_moving[row]
            rate = _rate_of_action(np.float64(actions[row, machine]), low, high, max_rate)
            rates[row] = rate if rate < limit else limit  # An ended row's action may be NaN.
            common.output[row] += rates[row]
        apply_curve(view_curve(model.curves, model.curve_starts[1 + machine]), rates, common.wear[machine], rows)
    for source in range(tables.intensities.shape[1]):
        for row in range(rows):
            wear = common.wear[source, row] if source < episodes.machines else float(episodes.is_moving[row])
            common.wear[source, row] = wear * tables.intensities[np.uint64(episodes.state[row]), source]
    apply_curve(view_curve(model.curves, 0), common.output, common.output, rows)


@inlined
def _wait(model: TableModel, episodes: TableEpisodes, rows: int) -> None:
    """Pass the time to each moving row's first jump or next decision time, and earn the revenue."""
    common = episodes.common
    sources = model.tables.intensities.shape[1]
    interval = model.numbers[INTERVAL]
    for row in range(rows):
        to_decision = common.time_left[row] - common.later_intervals[row] * interval
        episodes.wait[row] = to_decision * episodes.is_moving[row]
        episodes.jump_source[row] = _NO_SOURCE
    for source in range(sources):
        for row in range(rows):
            wait = common.hazard_left[source, row] / (common.base_rate[source, row] * common.wear[source, row])
            is_first = wait < episodes.wait[row]
            episodes.jump_source[row] = source if is_first else episodes.jump_source[row]
            episodes.wait[row] = wait if is_first else episodes.wait[row]
    for source in range(sources):
        for row in range(rows):
            spent = common.base_rate[source, row] * common.wear[source, row] * episodes.wait[row]
            common.hazard_left[source, row] = max(common.hazard_left[source, row] - spent, 0.0)
    for row in range(rows):
        price = model.tables.prices[np.uint64(episodes.state[row])]
        common.reward[row] += price * common.output[row] * episodes.wait[row]
    for row in range(rows):
        common.duration[row] += episodes.wait[row]
        common.time_left[row] -= episodes.wait[row]


@inlined
def _jump(model: TableModel, episodes: TableEpisodes, row: np.uint64, source: int) -> None:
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
    episodes.state[row] = tables.jump_targets[jump]


@inlined
def _take_jumps(model: TableModel, episodes: TableEpisodes, rows: int) -> int:
    """Note which rows have reached their decision time. Returns how many go on within this step."""
    common = episodes.common
    queued = np.uint64(0)
    for row in range(rows):
        common.queue[queued] = row
        queued += np.uint64(episodes.jump_source[row] != _NO_SOURCE)
    for place in range(int(queued)):
        queued_row = np.uint64(common.queue[place])
        _jump(model, episodes, queued_row, episodes.jump_source[queued_row])
    _note_failures(model, episodes, rows)

    interval = model.numbers[INTERVAL]
    is_periodic = model.numbers[REACTS] == 0
    going_on = 0
    for row in range(rows):
        decision = common.later_intervals[row] * interval
        is_between = (episodes.jump_source[row] != _NO_SOURCE) & (common.time_left[row] > decision)
        episodes.has_arrived[row] |= episodes.is_moving[row] & (not is_between)
        episodes.is_moving[row] = is_between & is_periodic
        going_on += is_between & is_periodic
    return going_on


@inlined
def _arrive(model: TableModel, episodes: TableEpisodes, ended: Array) -> int:
    """Tick, or end the episode, in the rows that have reached a decision time. Returns how many episodes end."""
    common = episodes.common
    tables = model.tables
    interval = model.numbers[INTERVAL]
    endings = 0
    for row in range(ended.size):
        has_arrived = episodes.has_arrived[row] != 0
        ends = has_arrived & (common.later_intervals[row] == 0)
        ticks = has_arrived & (not ends)
        state = np.uint64(episodes.state[row])
        cost = tables.tick_costs[state] * ticks + tables.final_costs[state] * ends
        common.reward[row] -= cost
        episodes.costs_paid[row] += cost
        episodes.state[row] += ticks * (tables.tick_targets[state] - episodes.state[row])
        common.time_left[row] = common.later_intervals[row] * interval if has_arrived else common.time_left[row]
        common.later_intervals[row] -= ticks
        episodes.at_decision[row] = ticks | (ended[row] & episodes.at_decision[row])  # An ended row stands still.
        ended[row] |= ends
        endings += ends
    _note_failures(model, episodes, ended.size)
    return endings


@without_refcounts
def observe(packed: Any, reals: Array, counts: Array, out: Array) -> None:
    """Write the observations to `out`, shape (rows, width), and bring the info up to date."""
    model, episodes = view_tables(packed, reals, counts, len(out))
    common = episodes.common
    entries = model.observations.shape[1]
    per_horizon = 2 / model.numbers[HORIZON]
    per_interval = 2 / model.numbers[INTERVAL]
    for entry in range(entries):
        for row in range(len(out)):
            out[row, entry] = model.observations[np.uint64(episodes.state[row]), entry]
    for row in range(len(out)):
        to_decision = common.time_left[row] * per_interval - 2 * common.later_intervals[row] - 1
        out[row, entries] = common.time_left[row] * per_horizon - 1
        out[row, entries + 1] = 1.0 if episodes.at_decision[row] else min(max(to_decision, -1.0), LATEST_ENTRY)
    for name in range(model.infos.shape[1]):
        for row in range(len(out)):
            episodes.real_infos[name, row] = model.infos[np.uint64(episodes.state[row]), name]
            episodes.whole_infos[name, row] = int(episodes.real_infos[name, row])


@without_refcounts
def step(packed: Any, reals: Array, counts: Array, ended: Array, actions: Array, out: Array, restart: bool) -> int:
    """As `kernel.advance`, and then `observe`. `actions` has shape (rows, machines + switches)."""
    if not actions_are_finite(actions, ended):
        return NOT_FINITE
    model, episodes = view_tables(packed, reals, counts, ended.size)
    common = episodes.common
    rows = ended.size
    _read_switches(model, episodes, ended, actions)
    for row in range(rows):
        common.duration[row] = 0.0
        episodes.jump_target[row] = NO_JUMP
        episodes.is_moving[row] = not ended[row]
        episodes.has_arrived[row] = 0

    going_on = rows
    is_first = True
    while going_on:
        _hold_rates(model, episodes, actions, is_first)
        _wait(model, episodes, rows)
        going_on = _take_jumps(model, episodes, rows)
        is_first = False
    endings = _arrive(model, episodes, ended)

    for row in range(rows):
        if restart and ended[row] and not episodes.has_arrived[row]:
            ended[row] = False
            _begin_episode(packed, reals, counts, row, model.first_states, 0.0)
    observe(packed, reals, counts, out)
    return endings
