"""Score any policy by simulation, with the luck of the shocks taken out.

To each return it adds the value that shocks took away, and subtracts what they were expected to take, both by
the optimal value function. That correction has mean 0 for any value function, so the estimate is unbiased.
For the exact one, what remains is the optimum less the time integral of the policy's regret.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbp_baselines.policies.unknown_rate import CertaintyEquivalentPolicy, OraclePolicy
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.control_variate import total_bad_luck
from cbp_baselines.scoring.tabulated import play_tabulated
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.solution import ValueFunction
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch, derive_seed
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start
from cbp_gym.model.state import State

MAX_EPISODES = 100_000_000
_SCORING = 1  # Keeps the episodes apart from those of training with the same seed.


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


def default_episodes(problem: Problem) -> int:
    """A fleet's episode costs the square of its size, and its relative noise falls as it grows."""
    most = 20_000 if problem.machines == 1 else 5_000
    return int(np.clip(2_000_000 // problem.machines**2, 8, most))


def scoring_batch(problem: Problem, rows: int, seed: int, first_episode: int = 0) -> Batch:
    batch = Batch(problem, rows)
    batch.seed(derive_seed(seed, _SCORING) + first_episode)
    return batch


def simulate(
    adapted: AdaptedPolicy,
    value_function: ValueFunction,
    episodes: int,
    seed: int,
    watch: Callable[[Step], None] | None = None,
    start: Start | None = None,
) -> Outcome:
    """The mean outcome of episodes from `start`, by default new machines. `watch` is shown every step.

    `value_function` must know all that the policy knows: it must see the base rate if the policy does.
    """
    # The batch always stops at a shock, so that the shock can be priced.
    problem = replace(adapted.problem, react_to_shocks=True, random_start=0.0)
    rows = max(min(4096, 65_536 // problem.machines), 1)
    tally = Tally(problem)
    for first in range(0, episodes, rows):
        batch = scoring_batch(problem, min(rows, episodes - first), seed, first)
        profits = _play(adapted, batch, value_function, watch, start)
        tally.add(profits, batch.level)
    return tally.outcome()


def _play(
    adapted: AdaptedPolicy,
    batch: Batch,
    value_function: ValueFunction,
    watch: Callable[[Step], None] | None,
    start: Start | None,
) -> Array:
    """One episode in each row. Returns the profits with the luck taken out, shape (rows,)."""
    observations = batch.reset(start=start)
    profits = -value_function.head_starts(batch.state())
    if watch is None and _reads_own_table(adapted):
        return np.asarray(profits + play_tabulated(batch, adapted.policy.table, adapted.policy.phases))
    finished = batch.ended.copy()
    memory = None
    starting = True
    while not finished.all():
        actions, memory = adapted.act(observations, memory, starting)
        starting = False
        decision = batch.next_decision()
        # Under periodic inspection the policy is not asked at a shock: rows run on to the decision time. A row that
        # is due for a decision is marked as ended meanwhile, which makes it wait for the others.
        while not batch.ended.all():
            step = _step(batch, actions, value_function)
            profits += step.profit
            finished |= step.ended
            if watch:
                watch(step)
            batch.ended |= adapted.problem.react_to_shocks or batch.time_left <= decision
        batch.ended[:] = finished
        # A finished row shows its last running observation again, on which any policy is defined.
        observations = np.where(finished[:, None], observations, batch.observe())
    return profits


def _step(batch: Batch, actions: Array, value_function: ValueFunction) -> Step:
    problem = batch.problem
    before = batch.state()
    running = ~batch.ended
    batch.advance(actions)
    after = batch.state()
    wear = np.ascontiguousarray(batch.wear)
    decision = problem.next_decision(before.time_left)
    planned_duration = before.time_left - decision
    unshocked = replace(before, time_left=decision)
    if before.exposure is not None:
        unshocked = replace(unshocked, exposure=before.exposure + wear[:, 0] * planned_duration)
    terms = (
        value_function.shock_costs(before),
        value_function.shock_costs(unshocked),
        problem.hazard(before, wear, planned_duration),
        problem.hazard(before, wear, batch.duration),
        after.level > before.level,
    )
    luck = total_bad_luck(*map(np.ascontiguousarray, terms))  # One layout, so that it is compiled once.
    return Step(before, after, batch.rate, batch.reward + luck, running, batch.ended & running)


def _reads_own_table(adapted: AdaptedPolicy) -> bool:
    """Whether the compiled loop does what `predict` would, with the value function that the env's view allows."""
    if type(adapted.policy) not in (CertaintyEquivalentPolicy, OraclePolicy):
        return False
    problem = adapted.problem
    return problem.shows_drawn_rate and problem.react_to_shocks and adapted.policy.problem == problem


class Tally:
    """The running totals of simulated episodes."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._episodes = 0
        self._mean_profit = 0.0
        self._squared_deviations = 0.0
        self._total_cost = 0.0
        self._failures = 0.0

    def add(self, profits: Array, final_levels: Array) -> None:
        """Add episodes, with shapes (rows,) and (rows, machines). Pooling variances this way loses no digits."""
        episodes = self._episodes + profits.size
        shift = float(profits.mean()) - self._mean_profit
        within = float(profits.var()) * profits.size
        between = shift**2 * self._episodes * profits.size / episodes
        self._squared_deviations += within + between
        self._mean_profit += shift * profits.size / episodes
        self._total_cost += float(np.array(self._problem.costs)[final_levels].sum())
        self._failures += float((final_levels == self._problem.failure_level).mean(axis=1).sum())
        self._episodes = episodes

    def outcome(self) -> Outcome:
        cost = self._total_cost / self._episodes
        variance = self._squared_deviations / (self._episodes - 1)
        standard_error = (variance / self._episodes) ** 0.5
        return Outcome(self._mean_profit + cost, cost, self._failures / self._episodes, standard_error)
