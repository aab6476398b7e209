"""Whole episodes of a policy, kept step by step."""

from collections.abc import Iterator

import numpy as np

from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.calling import Act
from cbp_baselines.scoring.sampled.simulation import scoring_batch
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.envs.episode import Episode
from cbp_gym.envs.rendering import Recorder


def play_out(act: Act, batch: Batch, first: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Step from the `first` observations until all rows end. Yields the rows that moved, actions and observations."""
    shown = first
    memory = None
    starting = True
    while not batch.ended.all():
        running = ~batch.ended
        actions, memory = act(shown, memory, starting)
        starting = False
        latest = batch.advance(actions)
        # An ended row shows its last running observation again, on which any policy is defined.
        shown = np.where(batch.ended[:, None], shown, latest)
        yield running, actions, latest


def sample_episodes(adapted: AdaptedPolicy, count: int, seed: int) -> tuple[list[Episode], Array]:
    """`count` episodes, and the base rate of each one's first machine. One seed gives common random numbers."""
    batch = scoring_batch(adapted.problem, count, seed)
    recorder = Recorder(adapted.problem, count)
    first = batch.reset()
    recorder.record(batch, restarted=~batch.ended)
    for running, _, _ in play_out(adapted.act, batch, first):
        recorder.record(batch, rows=running)
    return [recorder.episode(row) for row in range(count)], batch.base_rate.copy()
