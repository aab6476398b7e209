"""Whole episodes of the two policies that read the rate table, in one compiled loop.

It is `simulation`'s estimator with the Oracle's value function, on the same step and the same luck.
"""

import numpy as np

from cbp_baselines.scoring.luck import bad_luck
from cbp_baselines.solvers.oracle import RateTable, rate_node, table_price
from cbp_baselines.solvers.price_table import time_cell
from cbp_baselines.solvers.wear_price import best_rate
from cbp_gym.arrays import Array
from cbp_gym.dynamics import kernel
from cbp_gym.dynamics.batch import Batch
from cbp_gym.dynamics.compiler import borrowing
from cbp_gym.dynamics.kernel import BASE_RATE, EXPOSURE, LEVEL, PER_MACHINE, REWARD, SPAN, TICK, TIME_LEFT, WEAR, step

_Arrays = tuple[Array, Array, Array, Array]


def play_tabulated(batch: Batch, table: RateTable, phases: int) -> Array:
    """Each row's profit with the luck taken out. The policy estimates once in each of `phases`; 0 is the Oracle."""
    columns = batch.reals.shape[1] + 1  # Padded as the batch is, and with room for the queue.
    reals, counts, actions = np.zeros((7, columns)), np.full((3, columns), -1), np.zeros((batch.rows, 1), np.float32)
    state = (batch.model, batch.reals, batch.counts, batch.ended)
    _play(state, (reals, counts, actions, np.empty((0, 3), np.float32)), table.prices, table.frontier.packed, phases)
    return np.asarray(reals[0, : batch.rows])


@borrowing
def _play(state: _Arrays, work: _Arrays, prices: Array, frontier: Array, phases: int) -> None:
    (model, reals, counts, ended), (numbers, wholes, actions, unobserved) = state, work
    profits, first, last, planned, price = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    true_node, acting_node, levels, phase, queue = numbers[5], numbers[6], wholes[0], wholes[1], wholes[2]
    rows, interval, per_horizon = ended.size, model[kernel.INTERVAL], 1 / model[kernel.HORIZON]
    shape, prior_rate = model[kernel.PRIOR_SHAPE], model[kernel.PRIOR_RATE]
    per_mean, gain, shift = prior_rate / shape, 1 / model[kernel.ACTION_GAIN], model[kernel.ACTION_SHIFT]
    per_max_rate = 1 / model[kernel.MAX_RATE]
    for row in range(rows):
        true_node[row] = acting_node[row] = rate_node(reals[PER_MACHINE + BASE_RATE, row] * per_mean)
    running = rows
    while running:
        shocks = 0
        for row in range(rows):
            if ended[row]:
                continue
            level, now, decision = counts[LEVEL, row], reals[TIME_LEFT, row], reals[TICK, row] * interval
            current = min(int((1 - now * per_horizon + 1e-12) * phases), phases - 1)
            if current != phase[row]:
                estimate = (shape + level) / (prior_rate + reals[EXPOSURE, row])
                phase[row], acting_node[row] = current, rate_node(estimate * per_mean)
            price[row] = table_price(prices, acting_node[row], level, time_cell((now + decision) / 2 * per_horizon))
            # Without a shock, this step begins where the last one was planned to end.
            first[row], queue[shocks] = last[row], row
            shocks += level != levels[row]
            last[row] = table_price(prices, true_node[row], level, time_cell(decision * per_horizon))
            levels[row], planned[row] = level, now - decision
        for row in queue[:shocks]:
            first[row] = table_price(
                prices, true_node[row], levels[row], time_cell(reals[TIME_LEFT, row] * per_horizon)
            )
        for row in range(rows):
            if not ended[row]:
                actions[row, 0] = (best_rate(frontier, 0, price[row]) * per_max_rate - shift) * gain
        running -= step(model, reals, counts, ended, actions, unobserved, False)
        for row in range(rows):
            # A price is the base rate times a shock's cost.
            base_rate, span = reals[PER_MACHINE + BASE_RATE, row], reals[SPAN, row]
            per_rate, intensity = 1 / max(base_rate, 1e-300), base_rate * reals[PER_MACHINE + WEAR, row]
            shocked = (counts[LEVEL, row] > levels[row]) & (span > 0)
            luck = bad_luck(
                first[row] * per_rate, last[row] * per_rate, intensity * planned[row], intensity * span, shocked
            )
            profits[row] += reals[REWARD, row] + luck
