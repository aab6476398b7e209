"""What a policy may do in a state: a few rates for each machine, with their chances."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Choices:
    """Machines draw independently. A policy that does not sample has one option.

    Attributes:
        rates: Shape (..., machines, options).
        chances: Of the same shape. They sum to 1 along the last axis.
    """

    rates: Array
    chances: Array

    @classmethod
    def certain(cls, rates: Array) -> "Choices":
        """From rates of shape (..., machines)."""
        return cls(rates[..., None], np.ones((*rates.shape, 1)))

    def __getitem__(self, index: Any) -> "Choices":
        return Choices(self.rates[index], self.chances[index])

    def reshape(self, *shape: int) -> "Choices":
        """With other leading axes."""
        full_shape = (*shape, *self.rates.shape[-2:])
        return Choices(self.rates.reshape(full_shape), self.chances.reshape(full_shape))

    @property
    def mean_rates(self) -> Array:
        """Shape (..., machines)."""
        return np.asarray((self.rates * self.chances).sum(axis=-1))

    @property
    def joint_options(self) -> int:
        """How many combinations of the machines' options there are."""
        machines, options = self.rates.shape[-2:]
        return int(options**machines)


class JointChoices(NamedTuple):
    """Each combination of the machines' options, as the kernels read it.

    Attributes:
        intensities: Each machine's shocks per unit of time, shape (..., combinations, machines).
        revenues: Per unit of time, shape (..., combinations).
        chances: Shape (..., combinations).
    """

    intensities: Array
    revenues: Array
    chances: Array


def combine(problem: Problem, choices: Choices) -> JointChoices:
    machines, options = choices.rates.shape[-2:]
    rates = choices.rates.swapaxes(-1, -2)
    chances = choices.chances.swapaxes(-1, -2)
    intensities = problem.wear_at(rates) * problem.base_rates
    if machines > 1 and options > 1:
        # Each machine's option in each combination, shape (combinations, machines)
        picks = np.indices((options,) * machines).reshape(machines, -1).T
        rates, chances, intensities = (each[..., picks, np.arange(machines)] for each in (rates, chances, intensities))
    joint = (intensities, problem.revenue(rates.sum(axis=-1)), chances.prod(axis=-1))
    return JointChoices(*map(np.ascontiguousarray, joint))
