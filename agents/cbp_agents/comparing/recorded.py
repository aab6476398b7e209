"""The episodes of a data set, as they are played and kept."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_agents.comparing.behaviour import SamplingPolicy
from cbp_agents.comparing.spool import Spool
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.episodes import play_out
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.model.spaces import action_shape, check_actions

LOG_PROBABILITY = "action_log_prob"
_BYTES_AT_ONCE = 16_000_000


@dataclass(frozen=True, eq=False)
class Episodes:
    """Shorter ones are padded to the longest. Observations and infos begin with those of the reset.

    Attributes:
        first_seed: Episode `i` is the single env's first with `first_seed + i`, so Minari's stored seed replays it.
        lengths: In steps, shape (episodes,).
        observations: The raw ones.
        actions: Before clipping.
        rewards: Each step's.
        infos: By key, with the actions' log-probabilities if those are known.
    """

    first_seed: int
    lengths: Array
    observations: Spool
    actions: Spool
    rewards: Spool
    infos: dict[str, Spool]

    def blocks(self) -> list[slice]:
        """Runs of episodes that are small enough to hold."""
        spools = (self.observations, self.actions, self.rewards, *self.infos.values())
        size = max(_BYTES_AT_ONCE // sum(spool.bytes_an_episode for spool in spools), 1)
        return [slice(first, first + size) for first in range(0, self.lengths.size, size)]

    def by_step(self, spool: Spool, skipped: int = 0) -> Iterator[Array]:
        """A line for each step, episode after episode, in blocks. Each episode's first `skipped` are left out."""
        longest = self.rewards.steps
        for block in self.blocks():
            yield spool.read(block)[:, skipped : skipped + longest][np.arange(longest) < self.lengths[block, None]]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Each has the arguments of Minari's `EpisodeBuffer`."""
        for block in self.blocks():
            observations, actions, rewards = (
                each.read(block) for each in (self.observations, self.actions, self.rewards)
            )
            infos = {key: spool.read(block) for key, spool in self.infos.items()}
            for row, steps in enumerate(self.lengths[block].tolist()):
                yield {
                    "seed": self.first_seed + block.start + row,
                    "observations": observations[row, : steps + 1],
                    "actions": actions[row, :steps],
                    "rewards": rewards[row, :steps],
                    "terminations": np.arange(steps) == steps - 1,
                    "truncations": np.zeros(steps, bool),
                    "infos": {key: column[row, : steps + 1] for key, column in infos.items()},
                }


class _Recorder:
    """An `Act` that keeps each step's actions before clipping, and their log-probabilities if those are known."""

    def __init__(self, adapted: AdaptedPolicy, count: int) -> None:
        problem = adapted.problem
        self._adapted = adapted
        self.actions = Spool(count, action_shape(problem), np.int64 if problem.n_rates else np.float32)
        self.log_probabilities = Spool.beginning_with(np.zeros(count))  # The reset has no action.

    def __call__(self, observations: Array, memory: Any, starting: bool) -> tuple[Array, Any]:
        problem = self._adapted.problem
        policy = self._adapted.policy
        if isinstance(policy, SamplingPolicy):
            actions, log_probabilities, memory = policy.draw(observations, memory, starting)
            self.log_probabilities.append(log_probabilities)
        else:
            actions, memory = self._adapted.act(observations, memory, starting)
        actions = actions.reshape(len(observations), *action_shape(problem))
        self.actions.append(actions)
        return check_actions(problem, actions, (len(observations),)), memory


def play_episodes(adapted: AdaptedPolicy, first_seed: int, count: int) -> Episodes:
    batch = Batch(adapted.problem, count)
    batch.seed(first_seed)
    recorder = _Recorder(adapted, count)
    first = batch.reset()
    observations = Spool.beginning_with(first)
    infos = {key: Spool.beginning_with(column) for key, column in batch.info().items()}
    rewards = Spool(count, (), np.float64)
    lengths = np.zeros(count, int)
    for running, _, latest in play_out(recorder, batch, first):
        lengths += running
        observations.append(latest)
        rewards.append(batch.reward)
        for key, column in batch.info_columns:
            infos[key].append(column)
    if isinstance(adapted.policy, SamplingPolicy):
        infos[LOG_PROBABILITY] = recorder.log_probabilities
    return Episodes(first_seed, lengths, observations, recorder.actions, rewards, infos)
