"""The profit of running episodes, with the luck of the shocks taken out.

To each return it adds the value that shocks took away, and subtracts what they were expected to take, both by
the optimal value function. That correction has mean 0 for any value function, so the estimate is unbiased.
For the exact one, what remains is the optimum less the time integral of the policy's regret.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbp_baselines.scoring.control_variate import total_bad_luck
from cbp_baselines.solvers.solution import ValueFunction
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.model.state import State


@dataclass(frozen=True)
class Step:
    """One step of a batch.

    Attributes:
        before: The states where it began.
        after: The states where it ended.
        rates: The rates that were held, shape (rows, machines).
        profit: The reward with the luck taken out, shape (rows,).
        running: The rows that moved, shape (rows,).
        ended: Those of them whose episode ended.
    """

    before: State
    after: State
    rates: Array
    profit: Array
    running: Array
    ended: Array


Watch = Callable[[Step], None]


class Ledger:
    """Steps a batch that has just been reset, and keeps each row's account.

    A shock is priced where it falls, so the accounts are kept on a batch that stops at each one. Under periodic
    inspection that is a copy with the same luck, which replays the actions.

    Attributes:
        profits: Each row's profit so far, shape (rows,).
    """

    def __init__(self, batch: Batch, value_function: ValueFunction, watch: Watch | None = None) -> None:
        self.batch = batch
        self.profits: Array = -value_function.head_starts(batch.state())
        self._value_function = value_function
        self._watch = watch
        self._reacting = batch if batch.problem.react_to_shocks else _reacting_copy(batch)

    def advance(self, actions: Array) -> Array:
        """`Batch.advance`."""
        reacting = self._reacting
        if reacting is self.batch:
            return self._priced_step(actions)[0]
        decision = reacting.next_decision()
        finished = reacting.ended.copy()
        while not reacting.ended.all():
            finished |= self._priced_step(actions)[1].ended
            # A row that is due for a decision is marked as ended meanwhile, which makes it wait for the others.
            reacting.ended |= reacting.time_left <= decision
        reacting.ended[:] = finished
        return self.batch.advance(actions)

    def _priced_step(self, actions: Array) -> tuple[Array, Step]:
        batch = self._reacting
        before = batch.state()
        running = ~batch.ended
        observations = batch.advance(actions)
        after = batch.state()
        profit = batch.reward + self._bad_luck(before, after)
        step = Step(before, after, batch.rate, profit, running, batch.ended & running)
        self.profits += profit
        if self._watch:
            self._watch(step)
        return observations, step

    def _bad_luck(self, before: State, after: State) -> Array:
        batch = self._reacting
        problem = batch.problem
        wear = np.ascontiguousarray(batch.wear)
        decision = problem.next_decision(before.time_left)
        planned_duration = before.time_left - decision
        unshocked = replace(before, time_left=decision)
        if before.exposure is not None:
            unshocked = replace(unshocked, exposure=before.exposure + wear[:, 0] * planned_duration)
        terms = (
            self._value_function.shock_costs(before),
            self._value_function.shock_costs(unshocked),
            problem.hazard(before, wear, planned_duration),
            problem.hazard(before, wear, batch.duration),
            after.level > before.level,
        )
        return total_bad_luck(*map(np.ascontiguousarray, terms))  # One layout, so that it is compiled once.


def _reacting_copy(batch: Batch) -> Batch:
    copy = Batch(replace(batch.problem, react_to_shocks=True), batch.rows)
    copy.reals[:] = batch.reals
    copy.counts[:] = batch.counts
    copy.ended[:] = batch.ended
    return copy
