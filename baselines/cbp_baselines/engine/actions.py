"""What a policy may do in a state: a few rates for each machine, with their chances."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem


@dataclass(frozen=True, eq=False)
class ActionDistribution:
    """Machines draw independently. A policy that does not sample has one option.

    Attributes:
        rates: Shape (..., machines, options).
        probabilities: Of the same shape. They sum to 1 along the last axis.
    """

    rates: Array
    probabilities: Array

    @classmethod
    def certain(cls, rates: Array) -> "ActionDistribution":
        """From rates of shape (..., machines)."""
        return cls(rates[..., None], np.ones((*rates.shape, 1)))

    def __getitem__(self, index: Any) -> "ActionDistribution":
        return ActionDistribution(self.rates[index], self.probabilities[index])

    def reshape(self, *shape: int) -> "ActionDistribution":
        """With other leading axes."""
        full_shape = (*shape, *self.rates.shape[-2:])
        return ActionDistribution(self.rates.reshape(full_shape), self.probabilities.reshape(full_shape))

    @property
    def mean_rates(self) -> Array:
        """Shape (..., machines)."""
        return np.asarray((self.rates * self.probabilities).sum(axis=-1))

    @property
    def joint_options(self) -> int:
        """How many combinations of the machines' options there are."""
        machines, options = self.rates.shape[-2:]
        return int(options**machines)


class JointActions(NamedTuple):
    """Each combination of the machines' options, as the kernels read it.

    Attributes:
        intensities: Each machine's shocks per unit of time, shape (..., combinations, machines).
        revenues: Per unit of time, shape (..., combinations).
        probabilities: Shape (..., combinations).
    """

    intensities: Array
    revenues: Array
    probabilities: Array


def combine(problem: Problem, choices: ActionDistribution) -> JointActions:
    machines, options = choices.rates.shape[-2:]
    rates = choices.rates.swapaxes(-1, -2)
    probabilities = choices.probabilities.swapaxes(-1, -2)
    intensities = problem.wear_at(rates) * problem.base_rates
    if machines > 1 and options > 1:
        # Each machine's option in each combination, shape (combinations, machines)
        picks = np.indices((options,) * machines).reshape(machines, -1).T
        rates, probabilities, intensities = (
            each[..., picks, np.arange(machines)] for each in (rates, probabilities, intensities)
        )
    joint = (intensities, problem.revenue(rates.sum(axis=-1)), probabilities.prod(axis=-1))
    return JointActions(*map(np.ascontiguousarray, joint))
