"""Whole episodes of the two policies that read the rate table, in one compiled loop.

It is `simulation`'s estimator with the Oracle's value function, on the same step and random draws. The loop
restates the certainty-equivalent policy's phases for speed, and a test holds it equal to `predict`.
"""

import math
from typing import NamedTuple

import numpy as np

from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.policy.seeds import PLAYING_LABEL, share_played
from cbp_baselines.solvers.bayes.oracle import RateTable, rate_position, table_price
from cbp_baselines.solvers.limits import SECONDS_A_CALL
from cbp_baselines.solvers.numerics.control_variate import shock_correction
from cbp_baselines.solvers.rates.price_table import time_cell
from cbp_baselines.solvers.rates.wear_price import best_rate
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.dynamics.compiler import inlined, inlined_by_numba, uncompiled, without_refcounts
from cbp_gym.dynamics.episodes import Episodes, padded, view_episodes
from cbp_gym.dynamics.kernel import advance
from cbp_gym.dynamics.packed_model import Model, view_model
from cbp_gym.model.spaces import action_of_rate

_PROFIT, _TRUE_POSITION, _ACTING_POSITION, _ACTING_PRICE, _START_PRICE, _END_PRICE, _PLANNED, _REAL_LINES = range(8)
_LEVEL, _PHASE, _QUEUE, _COUNT_LINES = range(4)
_SECONDS_A_STEP = 50e-9  # Of one row

_action_of_rate = inlined(action_of_rate)


class _Scratch(NamedTuple):
    """What the loop keeps of each row. Every array has shape (rows,), padded."""

    profit: Array  # So far, with the control variate
    true_position: Array  # Where the drawn base rate lies in the table
    acting_position: Array  # Where the rate that the policy believes lies
    acting_price: Array  # The price of wear that the policy acts on
    start_price: Array  # The true price of wear at the step's start
    end_price: Array  # The same at the next decision time
    planned: Array  # The time from the step's start to that decision time
    level: Array  # At the step's start
    phase: Array
    queue: Array  # The rows whose last step ended in a shock


def play_tabulated(batch: Batch, table: RateTable, phases: int) -> Array:
    """Each row's profit with the control variate. The policy estimates once in each of `phases`; 0 is the Oracle."""
    columns = padded(batch.rows) + 1  # The queue is written one past its end.
    scratch_reals = np.zeros((_REAL_LINES, columns))
    scratch_counts = np.full((_COUNT_LINES, columns), -1)
    actions = np.zeros((batch.rows, 1), np.float32)
    state = (batch.packed, batch.reals, batch.counts, batch.ended)
    scratch = (scratch_reals, scratch_counts, actions)
    steps_a_call = math.ceil(SECONDS_A_CALL / (_SECONDS_A_STEP * batch.rows))
    is_first_call = True
    with track_progress(PLAYING_LABEL) as show:
        while _play(*state, *scratch, table.prices, table.frontier.packed, phases, is_first_call, steps_a_call):
            is_first_call = False
            show(share_played(batch))
    return uncompiled(_view_scratch)(scratch_reals, scratch_counts).profit[: batch.rows]


@inlined_by_numba
def _view_scratch(reals: Array, counts: Array) -> _Scratch:
    return _Scratch(
        profit=reals[_PROFIT],
        true_position=reals[_TRUE_POSITION],
        acting_position=reals[_ACTING_POSITION],
        acting_price=reals[_ACTING_PRICE],
        start_price=reals[_START_PRICE],
        end_price=reals[_END_PRICE],
        planned=reals[_PLANNED],
        level=counts[_LEVEL],
        phase=counts[_PHASE],
        queue=counts[_QUEUE],
    )


@inlined
def _position_of(model: Model, base_rate: float) -> float:
    return rate_position(base_rate * (model.prior_rate / model.prior_shape))


@inlined
def _price(model: Model, prices: Array, position: float, level: int, time_left: float) -> float:
    return table_price(prices, position, level, time_cell(time_left * (1 / model.horizon)))


@inlined
def _look_up_prices(model: Model, episodes: Episodes, ended: Array, own: _Scratch, prices: Array, phases: int) -> None:
    """Find the price that each running row acts on, and the true prices at both ends of its coming step."""
    shocks = 0
    for row in range(episodes.rows):
        if ended[row]:
            continue
        level = episodes.level[0, row]
        time_left = episodes.time_left[row]
        decision = episodes.later_intervals[row] * model.interval
        elapsed = 1 - time_left * (1 / model.horizon)
        phase = min(int((elapsed + 1e-12) * phases), phases - 1)
        if phase != own.phase[row]:
            posterior_mean = (model.prior_shape + level) / (model.prior_rate + episodes.exposure[row])
            own.phase[row] = phase
            own.acting_position[row] = _position_of(model, posterior_mean)
        own.acting_price[row] = _price(model, prices, own.acting_position[row], level, (time_left + decision) / 2)
        # Without a shock, this step begins where the last one was planned to end.
        own.start_price[row] = own.end_price[row]
        own.queue[shocks] = row
        shocks += level != own.level[row]
        own.end_price[row] = _price(model, prices, own.true_position[row], level, decision)
        own.level[row] = level
        own.planned[row] = time_left - decision
    for row in own.queue[:shocks]:
        own.start_price[row] = _price(model, prices, own.true_position[row], own.level[row], episodes.time_left[row])


@inlined
def _add_profits(episodes: Episodes, own: _Scratch) -> None:
    for row in range(episodes.rows):
        base_rate = episodes.base_rate[0, row]
        duration = episodes.duration[row]
        intensity = base_rate * episodes.wear[0, row]
        shocked = (episodes.level[0, row] > own.level[row]) & (duration > 0)
        # A price is the base rate times a shock's cost.
        per_rate = 1 / max(base_rate, 1e-300)
        start_cost = own.start_price[row] * per_rate
        end_cost = own.end_price[row] * per_rate
        correction = shock_correction(start_cost, end_cost, intensity * own.planned[row], intensity * duration, shocked)
        own.profit[row] += episodes.reward[row] + correction


@without_refcounts
def _play(
    packed: Array,
    reals: Array,
    counts: Array,
    ended: Array,
    scratch_reals: Array,
    scratch_counts: Array,
    actions: Array,
    prices: Array,
    frontier: Array,
    phases: int,
    is_first_call: bool,
    most_steps: int,
) -> int:
    """Play on for up to `most_steps`. Returns the number of rows that still run."""
    model = view_model(packed)
    episodes = view_episodes(reals, counts, ended.size)
    own = _view_scratch(scratch_reals, scratch_counts)
    if is_first_call:
        for row in range(episodes.rows):
            own.true_position[row] = _position_of(model, episodes.base_rate[0, row])
            own.acting_position[row] = own.true_position[row]
    running: int = episodes.rows
    for row in range(episodes.rows):
        running -= ended[row]
    restart = bool(np.False_)  # For a literal False, numba would compile the whole step a second time.
    for _ in range(most_steps):
        if not running:
            break
        _look_up_prices(model, episodes, ended, own, prices, phases)
        for row in range(episodes.rows):
            if not ended[row]:
                rate = best_rate(frontier, 0, own.acting_price[row])
                actions[row, 0] = _action_of_rate(rate, model.action_low, model.action_high, model.max_rate)
        running -= advance(packed, reals, counts, ended, actions, restart)
        _add_profits(episodes, own)
    return running
