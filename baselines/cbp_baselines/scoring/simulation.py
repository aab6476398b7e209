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
    """One step of a batch. `profit` is its reward with the luck taken out. Only `running` rows moved."""

    before: State
    after: State
    rates: Array
    profit: Array
    running: Array
    ended: Array


def default_episodes(problem: Problem) -> int:
    """A fleet's episode costs the square of its size, and its relative noise falls as it grows."""
    return int(np.clip(2_000_000 // problem.machines**2, 8, 20_000 if problem.machines == 1 else 5_000))


def scoring_batch(problem: Problem, rows: int, seed: int, first_episode: int = 0) -> Batch:
    batch = Batch(problem, rows)
    batch.seed(derive_seed(seed, _SCORING) + first_episode)
    return batch


def _step(batch: Batch, actions: Array, control: ValueFunction) -> Step:
    problem, before, running = batch.problem, batch.state(), ~batch.ended
    batch.advance(actions)
    after, wear = batch.state(), np.ascontiguousarray(batch.wear)
    decision = problem.next_decision(before.time_left)
    planned = before.time_left - decision
    unshocked = replace(before, time_left=decision)
    if before.exposure is not None:
        unshocked = replace(unshocked, exposure=before.exposure + wear[:, 0] * planned)
    costs = (control.shock_costs(before), control.shock_costs(unshocked))
    hazards = (problem.hazard(before, wear, planned), problem.hazard(before, wear, batch.duration))
    luck = total_bad_luck(*map(np.ascontiguousarray, (*costs, *hazards, after.level > before.level)))
    return Step(before, after, batch.rate, batch.reward + luck, running, batch.ended & running)


def _reads_own_table(adapted: AdaptedPolicy) -> bool:
    """Whether the compiled loop does what `predict` would, with the value function that the env's view allows."""
    tabulated = type(adapted.policy) in (CertaintyEquivalentPolicy, OraclePolicy)
    sees_rate = "base_rate" in adapted.problem.observation_names
    return tabulated and sees_rate and adapted.problem.react_to_shocks and adapted.policy.problem == adapted.problem


def _play(
    adapted: AdaptedPolicy,
    batch: Batch,
    control: ValueFunction,
    watch: Callable[[Step], None] | None,
    start: Start | None,
) -> Array:
    observations = batch.reset(start=start)
    profits = -control.head_starts(batch.state())
    if watch is None and _reads_own_table(adapted):
        return np.asarray(profits + play_tabulated(batch, adapted.policy.table, adapted.policy.phases))
    finished, memory, starting = batch.ended.copy(), None, True
    while not finished.all():
        actions, memory = adapted.act(observations, memory, starting)
        starting, decision = False, batch.next_decision()
        # The batch always stops at a shock, so that the shock can be priced. Under periodic inspection the
        # policy is not asked there: rows run on to the decision time, and wait for the others.
        while not batch.ended.all():
            step = _step(batch, actions, control)
            profits += step.profit
            finished |= step.ended
            if watch:
                watch(step)
            batch.ended |= adapted.problem.react_to_shocks or batch.time_left <= decision
        batch.ended[:] = finished
        # A finished row shows its last running observation again, on which any policy is defined.
        observations = np.where(finished[:, None], observations, batch.observe())
    return profits


class Tally:
    """The running totals of simulated episodes."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.episodes = 0
        self._mean = self._squares = self._cost = self._failures = 0.0

    def add(self, profits: Array, final_levels: Array) -> None:
        total, shift = self.episodes + profits.size, float(profits.mean()) - self._mean
        self._squares += float(profits.var()) * profits.size + shift**2 * self.episodes * profits.size / total
        self._mean += shift * profits.size / total
        self._cost += float(np.array(self._problem.costs)[final_levels].sum())
        self._failures += float((final_levels == self._problem.failure_level).mean(axis=1).sum())
        self.episodes = total

    def outcome(self) -> Outcome:
        cost, error = self._cost / self.episodes, (self._squares / (self.episodes - 1) / self.episodes) ** 0.5
        return Outcome(self._mean + cost, cost, self._failures / self.episodes, error)


def simulate(
    adapted: AdaptedPolicy,
    control: ValueFunction,
    episodes: int,
    seed: int,
    watch: Callable[[Step], None] | None = None,
    start: Start | None = None,
) -> Outcome:
    """`control` must know all that the policy knows: it must see the base rate if the policy does."""
    problem = replace(adapted.problem, react_to_shocks=True, random_start=0.0)
    chunk, tally = max(min(4096, 65_536 // problem.machines), 1), Tally(problem)
    for first in range(0, episodes, chunk):
        batch = scoring_batch(problem, min(chunk, episodes - first), seed, first)
        tally.add(_play(adapted, batch, control, watch, start), batch.level)
    return tally.outcome()
