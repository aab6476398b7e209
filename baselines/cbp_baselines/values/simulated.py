"""True values from episodes that begin in the states that are asked about, with the scorer's control variate.

A state's episodes have seeds that follow from its observation. So an answer does not depend on the other queries,
and `v` and `q` in one state share their random draws.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cbp_baselines.optimum import optimum_or_bound
from cbp_baselines.progress import Show, track_progress
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.probing import random_states
from cbp_baselines.scoring.policy.seeds import EpisodeSeeds
from cbp_baselines.scoring.sampled.accounts import Accounts
from cbp_baselines.scoring.sampled.simulation import batch_rows, default_episodes
from cbp_baselines.values.result import TrueValues
from cbp_baselines.values.snapshot import Snapshot
from cbp_gym.arrays import Array
from cbp_gym.dynamics.encoding import encode
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start
from cbp_gym.model.state import State

_TARGET_ERROR = 1e-3  # Of the profit's scale. By default a query's episodes double until it is met.
_FIRST_EPISODES = 128
_MOST_EPISODES = 16_384
_TRIAL_STATES = 32
_LABEL = "Simulating the values"


class _Queries(NamedTuple):
    """Each field has a line a query. `actions` are None where the policy takes the first step too."""

    starts: list[Start]
    first_episodes: Array
    actions: Array | None


class SimulatedValues(TrueValues):
    """`TrueValues` with no tables.

    Args:
        problem: What is played.
        policy: It has no memory.
        gamma: A step's discount.
        episodes: For each query and for the visits, or None for the default.
        seed: Of those episodes, and of the global generators meanwhile.
    """

    method = "simulation"
    _policy: Snapshot

    def __init__(self, problem: Problem, policy: Snapshot, gamma: float, episodes: int | None, seed: int) -> None:
        super().__init__(problem, (), policy, gamma)
        self._episodes = episodes
        self._seed = seed
        self.v(EpisodeSeeds(seed, 0, 1).batch(replace(problem, random_start=0.0)).reset())
        self.v(encode(problem, random_states(problem))[: max(_TRIAL_STATES // problem.machines, 1)])

    def _values(self, states: State) -> Array:
        return self._action_values(states, None)

    def _action_values(self, states: State, actions: Array | None) -> Array:
        problem = self._problem
        queries = _Queries(_starts(problem, states), _first_episodes(encode(problem, states)), actions)
        target = _TARGET_ERROR * problem.profit_scale * problem.machines
        most = self._episodes or min(default_episodes(problem), _MOST_EPISODES)
        count = self._episodes or min(_FIRST_EPISODES, max(most // 4, 2))

        means, squares, errors = np.zeros((3, len(queries.starts)))  # `squares` are of the deviations from the mean.
        open_rows = np.arange(means.size)
        played = 0
        adapted = self._policy.unchanged()
        while open_rows.size and played < most:
            with track_progress(_LABEL, open_rows.size * count) as show:
                for rows, before, returns in self._returns(adapted, queries, open_rows, played, count, show):
                    shifts = returns.mean(axis=1) - means[rows]
                    share = returns.shape[1] / (before + returns.shape[1])
                    squares[rows] += returns.shape[1] * returns.var(axis=1) + before * share * shifts**2
                    means[rows] += share * shifts
            played += count
            errors[open_rows] = np.sqrt(squares[open_rows] / (played * (played - 1)))
            open_rows = open_rows[errors[open_rows] > target]
            count = min(played, most - played)
        self.error = float(errors.max(initial=self.error))
        return np.asarray(means)

    def _returns(
        self, adapted: AdaptedPolicy, queries: _Queries, rows: Array, played: int, count: int, show: Show
    ) -> Iterator[tuple[Array, int, Array]]:
        """Batch by batch: some of the `rows`, how many episodes each has had, and the next returns (rows, episodes)."""
        at_once = batch_rows(self._problem)
        queries_at_once = max(at_once // count, 1)
        for first in range(0, rows.size, queries_at_once):
            part = rows[first : first + queries_at_once]
            for before in range(played, played + count, at_once):
                episodes = min(at_once, played + count - before)
                numbers = (queries.first_episodes[part, None] + before + np.arange(episodes)).ravel()
                seeds = EpisodeSeeds(self._seed, 0, numbers.size, numbers=numbers)
                accounts = _accounts(adapted, seeds, [queries.starts[row] for row in part])
                first_actions = None if queries.actions is None else queries.actions[part].repeat(episodes, axis=0)
                returns = sum(
                    self.gamma**step * paid for step, paid in enumerate(_play(adapted, accounts, first_actions))
                )
                yield part, before, np.reshape(returns, (part.size, episodes))
                show(first * count + part.size * (before + episodes - played))

    def _visits(self) -> Iterator[tuple[State, Array]]:
        problem = self._problem
        episodes = self._episodes or max(default_episodes(problem) // 10, 2)
        adapted = self._policy.unchanged()
        for first in range(0, episodes, batch_rows(problem)):
            accounts = _accounts(adapted, EpisodeSeeds(self._seed, first, min(batch_rows(problem), episodes - first)))
            steps = _play(adapted, accounts)
            weight = 1 / episodes
            while not accounts.batch.ended.all():
                yield accounts.batch.state(), weight * ~accounts.batch.ended
                next(steps)
                weight *= self.gamma


def _accounts(adapted: AdaptedPolicy, seeds: EpisodeSeeds, starts: list[Start] | None = None) -> Accounts:
    return Accounts(adapted.problem, seeds, optimum_or_bound(adapted.problem), start=starts)


def _play(adapted: AdaptedPolicy, accounts: Accounts, first_actions: Array | None = None) -> Iterator[Array]:
    """Each step's reward with its control variate, shape (rows,). The policy is asked only about the running rows."""
    batch = accounts.batch
    observations = batch.observe()
    actions = adapted.act(observations)[0] if first_actions is None else first_actions.copy()
    while True:
        before = accounts.profits.copy()
        observations = accounts.advance(actions)
        yield accounts.profits - before
        running = ~batch.ended
        if not running.any():
            return
        actions[running] = adapted.act(observations[running])[0]


def _starts(problem: Problem, states: State) -> list[Start]:
    def entry(entries: Array | None, row: int) -> Any:
        return None if entries is None else entries[row].item()

    rows = range(states.time_left.size)
    if states.number is not None:
        usual_starts = np.count_nonzero(problem.tables.start_probabilities)
        new = (0,) * problem.machines
        return [Start(new, states.time_left[row], numbers=(states.number[row],) * usual_starts) for row in rows]
    return [
        Start(
            levels=tuple(states.level[row]),
            time_left=states.time_left[row],
            exposure=entry(states.exposure, row) or 0.0,
            base_rate=entry(states.base_rate, row),
            context=entry(states.context, row),
        )
        for row in rows
    ]


def _first_episodes(observations: Array) -> Array:
    """A hash of each, far enough from the others that no two states share an episode."""
    digests = (hashlib.blake2b(each.tobytes(), digest_size=7).digest() for each in observations)
    return np.array([int.from_bytes(digest) for digest in digests], np.int64)
