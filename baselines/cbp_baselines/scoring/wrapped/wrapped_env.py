"""Copies of a user's env side by side, stepped as one batch, whichever library's interface they have."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.policy import nested
from cbp_baselines.scoring.policy.calling import Act, as_tensors
from cbp_baselines.scoring.policy.nested import Nested
from cbp_baselines.scoring.policy.seeds import PLAYING_LABEL, EpisodeSeeds
from cbp_baselines.scoring.wrapped.recording import RecordingBatch, finished_rows, guard
from cbp_gym.arrays import Array
from cbp_gym.envs.layers import is_library_class, layers

# How often the rows of `RandomActions` change their actions, in turn. The seed says which comes first.
CHANGE_PROBABILITIES = (0.2, 1, 0, 0.05)


@dataclass(frozen=True)
class Spaces:
    """What a policy is shown and answers in, for one row or one agent."""

    observation: gym.Space[Any]
    action: gym.Space[Any]


def spaces_of(env: Any, agent: str | None = None) -> Spaces:
    if agent is not None:
        return Spaces(env.observation_space(agent), env.action_space(agent))
    if isinstance(env, gym.vector.VectorEnv):
        return Spaces(env.single_observation_space, env.single_action_space)
    return Spaces(env.observation_space, env.action_space)


class WrappedEnv:
    """One copy, with its normalisers frozen. It takes and gives numpy batches with a line a row.

    Args:
        env: From `EnvFactory.build`.

    Attributes:
        recordings: The batches inside it, in the order of its rows.
        has_tensors: Whether the env itself takes and gives torch's tensors.
    """

    def __init__(self, env: Any) -> None:
        self.env = env
        self.recordings = _recordings(env)
        self.rows = sum(recording.rows for recording in self.recordings)
        self.has_tensors = any(is_library_class(layer, {"NumpyToTorch"}) for layer in layers(env))
        self._is_sb3 = hasattr(type(env), "step_wait")
        self.is_vector = self._is_sb3 or isinstance(env, gym.vector.VectorEnv)
        self._needs_resets = (
            env.metadata.get("autoreset_mode") is gym.vector.AutoresetMode.DISABLED and not self._is_sb3
        )
        for layer in layers(env):
            _freeze(layer)
            guard(layer, _recordings(layer))

    @property
    def finished(self) -> Array:
        return finished_rows(self.recordings)

    def reset(self, seeds: EpisodeSeeds) -> Nested:
        first = 0
        for recording in self.recordings:
            recording.begin(seeds.part(first, recording.rows))
            first += recording.rows
        seed = seeds.first_seed % 2**31  # For the wrappers' own draws
        if self._is_sb3:
            self.env.seed(seed)
            return self._batched(self.env.reset())
        return self._batched(self.env.reset(seed=seed)[0])

    def step(self, actions: Nested) -> Nested:
        given = actions if self.is_vector else nested.take(actions, 0)
        result = self.env.step(as_tensors(given) if self.has_tensors else given)
        observations = self._batched(result[0])
        if self._needs_resets and self.is_vector:
            ended = np.asarray(result[2] | result[3])
            if ended.any():
                self.env.reset(options={"reset_mask": ended})
        return observations

    def _batched(self, observations: Any) -> Nested:
        copied = nested.to_numpy(observations)
        return copied if self.is_vector else nested.take(copied, None)


def _recordings(env: Any) -> list[RecordingBatch]:
    return [vars(layer)["_batch"] for layer in layers(env) if "_batch" in vars(layer)]


def _freeze(layer: Any) -> None:
    if hasattr(type(layer), "update_running_mean") or "update_running_mean" in vars(layer):
        layer.update_running_mean = False
    if hasattr(type(layer), "normalize_obs"):
        layer.training = False


def play_copies(copies: Sequence[WrappedEnv], seeds: EpisodeSeeds, act: Act) -> None:
    """Play `seeds`, each in one row of the copies. An ended row shows its last running observation again."""
    rows = copies[0].rows
    latest = [wrapped.reset(seeds.part(place * rows, rows)) for place, wrapped in enumerate(copies)]
    shown = nested.join(latest)
    running = [place for place, wrapped in enumerate(copies) if not wrapped.finished.all()]
    memory = None
    starting = True
    steps = 0
    with track_progress(PLAYING_LABEL, copies[0].recordings[0].problem.most_steps) as show:
        while running:
            actions, memory = act(shown, memory, starting)
            starting = False
            actions = nested.to_numpy(actions)  # A wrapper may write into them.
            for place in running:
                latest[place] = copies[place].step(nested.take(actions, slice(place * rows, (place + 1) * rows)))
            finished = np.array([wrapped.finished for wrapped in copies])
            running = np.flatnonzero(~finished.all(axis=1)).tolist()
            shown = nested.where(finished.ravel(), shown, nested.join(latest))
            steps += 1
            show(steps)


class RandomActions:
    """Seeded batches of random actions for `play_copies`.

    A row usually repeats its previous action, to trigger wrappers that react only to sustained actions.
    """

    def __init__(self, env: Any, rows: int, seed: int = 0) -> None:
        agents = getattr(env, "possible_agents", None)
        space = gym.spaces.Dict({name: env.action_space(name) for name in agents}) if agents else spaces_of(env).action
        self._space = gym.vector.utils.batch_space(space, rows)
        self._space.seed(seed)
        self._random = np.random.default_rng(seed)
        self._change_probabilities = np.resize(np.roll(CHANGE_PROBABILITIES, -seed), rows)
        self._last = self._space.sample()
        if isinstance(self._space, gym.spaces.Box) and self._space.is_bounded():
            self._last = nested.where(self._change_probabilities == 0, self._space.high, self._last)  # Full rate

    def draw(self) -> Nested:
        changes = self._random.random(self._change_probabilities.size) < self._change_probabilities
        self._last = nested.where(changes, self._space.sample(), self._last)
        return nested.to_numpy(self._last)


def arrived_actions(copies: Sequence[WrappedEnv]) -> Array:
    """What reached the machines in the last play, shape (steps, rows, machines). Shorter episodes are padded."""
    records = [np.array(recording.actions) for wrapped in copies for recording in wrapped.recordings]
    steps = max(map(len, records))
    return np.concatenate([np.pad(each, [(0, steps - len(each)), (0, 0), (0, 0)]) for each in records], axis=1)
