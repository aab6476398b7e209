"""Whole episodes of a policy, kept step by step."""

import numpy as np

from cbp_baselines.scoring.actor import Actor
from cbp_baselines.scoring.simulation import scoring_batch
from cbp_gym.arrays import Array
from cbp_gym.envs.rendering import Episode, Recorder


def sample_episodes(actor: Actor, count: int, seed: int) -> tuple[list[Episode], Array]:
    """`count` episodes, and the base rate of each one's first machine. One seed gives all policies the same luck."""
    batch, recorder = scoring_batch(actor.problem, count, seed), Recorder(actor.problem, count)
    observations, memory, starting = batch.reset(), None, True
    recorder.record(batch, ~batch.ended)
    while not batch.ended.all():
        running = ~batch.ended
        actions, memory = actor.act(observations, memory, starting)
        latest, starting = batch.advance(actions), False
        observations = np.where(batch.ended[:, None], observations, latest)
        recorder.record(batch, rows=running)
    return [recorder.episode(row) for row in range(count)], batch.base_rate.copy()
