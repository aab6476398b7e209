"""One episode as it was recorded, step by step."""

from dataclasses import dataclass

from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem


@dataclass(frozen=True)
class Episode:
    """An entry for the start and one for each step.

    Attributes:
        time: The time since the horizon began, shape (entries,).
        level: Shape (entries, machines).
        rate: Shape (entries, machines). `rate[k]` held from `time[k − 1]` to `time[k]`.
        exposure: Shape (entries,).
        problem: What was played. Of a list of contexts, that one.
        number: For a declared system, the state's, shape (entries,).
        setting: For a declared system, that of the switches which were read at `time[k − 1]`, or else 0.
        reading: What a noisy gauge showed, in levels, shape (entries,).
    """

    time: Array
    level: Array
    rate: Array
    exposure: Array
    problem: Problem
    number: Array | None = None
    setting: Array | None = None
    reading: Array | None = None
