"""The profit of running episodes, with a control variate.

To each return it adds the value that shocks took away, and subtracts what they were expected to take, both by
the optimal value function. That correction has mean 0 for any value function, so the estimate is unbiased.
For the exact one, what remains is the optimum less the time integral of the policy's regret.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbp_baselines.scoring.policy.seeds import EpisodeSeeds
from cbp_baselines.solvers.solution import ValueFunction
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start
from cbp_gym.model.state import State


@dataclass(frozen=True)
class Step:
    """One step of a batch.

    Attributes:
        before: The states where it began.
        after: The states where it ended.
        rates: The rates that were held, shape (rows, machines).
        profit: The reward plus the control variate, shape (rows,).
        running: The rows that moved, shape (rows,).
        ended: Those of them whose episode ended.
    """

    before: State
    after: State
    rates: Array
    profit: Array
    running: Array
    ended: Array


@dataclass(frozen=True, eq=False)
class Played:
    """Finished episodes.

    Attributes:
        profits: With the control variate, shape (rows,).
        costs: All that each has paid, shape (rows,).
        failures: Which machines have failed, shape (rows, machines).
        shocks: How many each machine has taken, if it began new, shape (rows, machines).
        hazards: Each machine's true shock intensity, summed over the episode, shape (rows, machines).
        base_rates: The first machine's, shape (rows,).
        failure_hazards: The part of `hazards` at the last working level, shape (rows,). It is kept under a cap on
            risk, since its mean is the probability of failure, without the noise of the last shock.
        stray_ratios: How many times likelier the readings would be, if the one at a random decision time were drawn
            evenly. Shape (rows,). It is kept where there is a gauge.
        steps: Those of the batch, if they were kept.
    """

    profits: Array
    costs: Array
    failures: Array
    shocks: Array
    hazards: Array
    base_rates: Array
    failure_hazards: Array
    stray_ratios: Array
    steps: Sequence[Step] = ()

    def first(self, rows: int) -> "Played":
        """The first `rows` episodes. The others no longer run in any step."""
        is_kept = np.arange(self.profits.size) < rows
        steps = [replace(step, running=step.running & is_kept) for step in self.steps]
        return Played(
            profits=self.profits[:rows],
            costs=self.costs[:rows],
            failures=self.failures[:rows],
            shocks=self.shocks[:rows],
            hazards=self.hazards[:rows],
            base_rates=self.base_rates[:rows],
            failure_hazards=self.failure_hazards[:rows],
            stray_ratios=self.stray_ratios[:rows],
            steps=steps,
        )


def _begun(batch: Batch, start: Start | Sequence[Start] | None) -> Batch:
    if not isinstance(start, Sequence):
        batch.reset(start=start)
        return batch
    runs = np.arange(batch.rows) // (batch.rows // len(start))
    for run, each in enumerate(start):
        batch.stepper.reset(batch.reals, batch.counts, runs == run, each)
    batch.ended[:] = False
    return batch


class Accounts:
    """Begins episodes, steps them, and keeps each one's account.

    A shock is priced where it falls, so the accounts are kept on a batch that stops at each one. Under periodic
    inspection that is a second batch with the same random draws, which replays the actions.

    Args:
        problem: What is played.
        seeds: Which episodes.
        value_function: It must know all that the policy knows: it must see the base rate if the policy does.
        keep_steps: Whether to keep every `Step`.
        start: Where the episodes begin, or where each of some equal runs of rows does. By default with new machines.
        may_see_more: Whether the policy may know more than the observations of `batch`, as under a wrapper.

    Attributes:
        batch: What the policy plays.
        profits: As in `Played`, so far.
        hazards: As in `Played`, so far.
    """

    def __init__(
        self,
        problem: Problem,
        seeds: EpisodeSeeds,
        value_function: ValueFunction,
        keep_steps: bool = False,
        start: Start | Sequence[Start] | None = None,
        may_see_more: bool = False,
    ) -> None:
        self.batch = _begun(seeds.batch(problem), start)
        self._reacting = self.batch
        self._history_control_variate = None
        if not problem.react_to_shocks:
            self._history_control_variate = value_function.history_control_variate(self.batch, may_see_more)
            self._reacting = _begun(seeds.batch(replace(problem, react_to_shocks=True)), start)
        self.profits: Array = -value_function.start_advantages(self.batch.state())
        self.hazards: Array = np.zeros(self.batch.level.shape)
        self._failure_hazards: Array = np.zeros(self.profits.size)
        self._stray_ratios: Array = np.zeros(self.profits.size)
        self._value_function = value_function
        self._keep_steps = keep_steps
        self._steps: list[Step] = []

    def played(self) -> Played:
        batch = self._reacting
        return Played(
            self.profits,
            *batch.costs_and_failures(),
            shocks=batch.level.copy(),
            hazards=self.hazards,
            base_rates=batch.base_rate.copy(),
            failure_hazards=self._failure_hazards,
            stray_ratios=self._stray_ratios,
            steps=self._steps,
        )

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
        observations = self.batch.advance(actions)
        if self._history_control_variate:
            self.profits += self._history_control_variate(actions, observations)
        if gauge := reacting.problem.gauge:
            ratios = gauge.even_likelihood_ratios(self.batch.state().number, observations)
            self._stray_ratios += ratios / reacting.problem.n_intervals
        return observations

    def _priced_step(self, actions: Array) -> tuple[Array, Step]:
        batch = self._reacting
        before = batch.state()
        running = ~batch.ended
        observations = batch.advance(actions)
        after = batch.state()
        profit = batch.reward + self._value_function.control_variate(batch, before, after)
        step = Step(before, after, batch.rate.copy(), profit, running, batch.ended & running)
        self.profits += profit
        hazards = batch.base_rates * batch.wear * batch.duration[:, None]
        self.hazards += hazards
        if batch.problem.max_failure_probability is not None:
            self._failure_hazards += hazards.sum(axis=1, where=before.level == batch.problem.failure_level - 1)
        if self._keep_steps:
            self._steps.append(step)
        return observations, step
