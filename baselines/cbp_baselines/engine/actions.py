"""What a policy may do in a state: a few rates for each machine with their probabilities, and its switches."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined


class ActionRows(NamedTuple):
    """An `ActionDistribution` as the kernels read it, with one leading axis."""

    rates: Array
    probabilities: Array
    switches: Array
    joint_options: int


@dataclass(frozen=True, eq=False)
class ActionDistribution:
    """Machines and switches draw independently. A policy that does not sample has one option.

    Attributes:
        rates: Those that are asked for, before any limit. Shape (..., machines, options).
        probabilities: Of the same shape. They sum to 1 along the last axis.
        switches: The probability that each switch is on, shape (..., switches).
    """

    rates: Array
    probabilities: Array
    switches: Array

    @classmethod
    def certain(cls, rates: Array, switches: Array | None = None) -> "ActionDistribution":
        """From rates of shape (..., machines). `switches` may be left out for steps that read none."""
        switches = np.zeros((*rates.shape[:-1], 0)) if switches is None else switches.astype(float)
        return cls(rates[..., None], np.ones((*rates.shape, 1)), switches)

    def __getitem__(self, index: Any) -> "ActionDistribution":
        """Along the leading axes."""
        return ActionDistribution(self.rates[index], self.probabilities[index], self.switches[index])

    def take(self, indices: Array, axis: int) -> "ActionDistribution":
        return ActionDistribution(
            *(each.take(indices, axis) for each in (self.rates, self.probabilities, self.switches))
        )

    def reshape(self, *shape: int) -> "ActionDistribution":
        """With other leading axes."""
        rates = self.rates.reshape(*shape, *self.rates.shape[-2:])
        switches = self.switches.reshape(*rates.shape[:-2], self.switches.shape[-1])
        return ActionDistribution(rates, self.probabilities.reshape(rates.shape), switches)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the leading axes."""
        return self.rates.shape[:-2]

    @property
    def mean_rates(self) -> Array:
        """Shape (..., machines)."""
        return np.asarray((self.rates * self.probabilities).sum(axis=-1))

    @property
    def joint_options(self) -> int:
        """How many combinations of the machines' options there are."""
        machines, options = self.rates.shape[-2:]
        return int(options**machines)

    def rows(self) -> ActionRows:
        flat = self.reshape(-1)
        arrays = (np.require(each, float, ["C", "W"]) for each in (flat.rates, flat.probabilities, flat.switches))
        rates, probabilities, switches = arrays
        return ActionRows(rates, probabilities, switches, self.joint_options)


@inlined
def pick_rates(actions: ActionRows, row: int, joint_option: int, rates: Array) -> float:
    """Write one combination of the machines' options to `rates`, and return its probability."""
    options = actions.rates.shape[2]
    probability = 1.0
    later_digits = joint_option
    for machine in range(rates.size):
        option = later_digits
        if option >= options:
            later_digits = option // options
            option -= later_digits * options
        else:
            later_digits = 0
        rates[machine] = actions.rates[row, machine, option]
        probability *= actions.probabilities[row, machine, option]
    return probability


@inlined
def setting_probability(actions: ActionRows, row: int, setting: int) -> float:
    probability = 1.0
    for switch in range(actions.switches.shape[1]):
        on = actions.switches[row, switch]
        probability *= on if (setting >> switch) & 1 else 1 - on
    return probability
