"""Score any policy by simulation, with the luck of the shocks taken out."""

from dataclasses import replace

import numpy as np

from cbp_baselines.policies.unknown_rate import CertaintyEquivalentPolicy, OraclePolicy
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.ledger import Ledger, Watch
from cbp_baselines.scoring.tabulated import play_tabulated
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.solution import ValueFunction
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch, derive_seed
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start

MAX_EPISODES = 100_000_000
_SCORING = 1  # Keeps the episodes apart from those of training with the same seed.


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
    watch: Watch | None = None,
    start: Start | None = None,
) -> Outcome:
    """The mean outcome of episodes from `start`, by default new machines. `watch` is shown every step.

    `value_function` must know all that the policy knows: it must see the base rate if the policy does.
    """
    problem = replace(adapted.problem, random_start=0.0)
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
    watch: Watch | None,
    start: Start | None,
) -> Array:
    """One episode in each row. Returns the profits with the luck taken out, shape (rows,)."""
    observations = batch.reset(start=start)
    ledger = Ledger(batch, value_function, watch)
    if watch is None and _reads_own_table(adapted):
        return np.asarray(ledger.profits + play_tabulated(batch, adapted.policy.table, adapted.policy.phases))
    memory = None
    starting = True
    while not batch.ended.all():
        actions, memory = adapted.act(observations, memory, starting)
        starting = False
        latest = ledger.advance(actions)
        # An ended row shows its last running observation again, on which any policy is defined.
        observations = np.where(batch.ended[:, None], observations, latest)
    return ledger.profits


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
