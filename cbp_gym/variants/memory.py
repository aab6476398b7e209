"""One machine whose level is hidden. The agent observes each shock, and must count them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.episodes import Episodes
from cbp_gym.dynamics.packed_model import Model
from cbp_gym.errors import InputError
from cbp_gym.model.arguments import Argument
from cbp_gym.model.problem import Problem
from cbp_gym.model.sensor import Layout, Sensor
from cbp_gym.model.state import State
from cbp_gym.variants.entries import decode_time, shared_scales, time_entry
from cbp_gym.variants.known_rate import NEEDS_ONE_KNOWN_MACHINE, UNCAPPED_ARGUMENTS, KnownRate

_TIME_LEFT, _SHOCK, _WIDTH = range(3)


class ShockSensor:
    """Shows the time left, and whether the last step ended in a shock."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.layout = Layout(entries=("time_left", "shock"), scales=shared_scales(problem), info=("time_left", "rate"))

    @staticmethod
    def write(model: Model, episodes: Episodes, out: Array) -> None:
        table = out.reshape((episodes.rows, _WIDTH))  # Only a constant stride is vectorised.
        for row in range(episodes.rows):
            time_left = episodes.time_left[row]
            table[row, _TIME_LEFT] = time_entry(model, time_left)
            table[row, _SHOCK] = 1.0 if episodes.last_shock[row] == time_left else 0.0

    def decode(self, observations: Array) -> None:
        return None

    def track(self, observations: Array, levels: Array | None, episode_start: Array | None) -> State:
        """With no `episode_start`, the whole horizon left marks a start."""
        has_shock = observations[:, _SHOCK] > 0.5
        is_start = (observations[:, _TIME_LEFT] >= 1) & ~has_shock
        if episode_start is not None:
            is_start |= np.asarray(episode_start, bool)
        if levels is None and not is_start.all():
            raise InputError(
                "The level is hidden, so this policy counts the shocks. Pass it the state that its last call "
                "returned, as in: action, state = policy.predict(observation, state)."
            )
        if levels is not None and np.shape(levels) != (len(observations), 1):
            raise InputError(f"state must be what the last call returned for these {len(observations)} rows.")
        earlier = 0 if levels is None else np.where(is_start, 0, np.asarray(levels)[:, 0])
        level = np.minimum(earlier + has_shock, self._problem.failure_level)
        return State(level[:, None], decode_time(self._problem, observations[:, _TIME_LEFT]))


@dataclass(frozen=True, kw_only=True)
class HiddenLevel(KnownRate):
    """Counting the shocks from new gives the level, so the optimum is that of the machine in view."""

    own_arguments: ClassVar[dict[str, Argument]] = UNCAPPED_ARGUMENTS
    foreign_arguments: ClassVar[dict[str, str]] = {**KnownRate.foreign_arguments, **NEEDS_ONE_KNOWN_MACHINE}

    @classmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        if not given["react_to_shocks"]:
            raise InputError(
                "react_to_shocks must be true where the level is hidden: under periodic inspection one step can hold "
                "many shocks, so they could not be counted. Use CBP-v0 for that."
            )
        if given["random_start"] != 0:
            raise InputError("random_start must be 0 where the level is hidden: a count of the shocks starts from new.")
        return super()._parse_own(given, max_rate)

    def _make_sensor(self) -> Sensor:
        return ShockSensor(self)
