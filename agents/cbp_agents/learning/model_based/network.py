"""The value network. A fleet's state is the number of machines of each kind past each level, so any size fits."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cbp_agents.learning.model_based.groups import Groups
from cbp_agents.learning.model_based.plant import Plant
from cbp_gym.arrays import Array

_WIDTH = 64
_CLOCK_WIDTH = 32
_USUAL_LEVELS = 10
_TIME_STEP = 0.002  # Of the horizon, for a central difference
_UNITS_A_MACHINE = 15  # The network counts money so that a machine can earn this much in an episode.


class _OfTime(NamedTuple):
    """What depends on the time left alone. Each has a line a row."""

    gate: Tensor  # 0 at the maintenance, so that the value there is exact
    hidden: Tensor  # Added to the first layer
    linear: Tensor  # The weights of a term that is linear in the state
    constant: Tensor


class ValueNetwork(nn.Module):
    """`V = −maintenance costs + machines · gate(t) · (constant(t) + linear(t) · x + network(x, t))`.

    `x` has an entry for each kind and level: in proportion to the machines of that kind that are past that level. So
    a shock changes one entry, and the values after every possible shock share most of their first layer.

    Args:
        plant: The one whose value this is.
        horizon: The time to its maintenance.
    """

    def __init__(self, plant: Plant, horizon: float) -> None:
        super().__init__()
        self._plant = plant
        self._horizon = horizon
        most_earned = float(np.ptp(plant.revenues)) * horizon / plant.machines
        self.money_unit = most_earned / _UNITS_A_MACHINE or 1.0
        entries = plant.n_kinds * plant.failure_level
        # An entry varies less in a larger fleet, and with more kinds. The constants are tuned.
        self._gain = 1.6 * plant.machines**0.25 * min(plant.n_kinds, 4)
        # What a shock adds to `x`. With many levels it is smaller, so that `x` keeps its size.
        self._shock = min(_USUAL_LEVELS / plant.failure_level, 1) / plant.machines

        clock_output = nn.Linear(_CLOCK_WIDTH, _WIDTH + entries + 1)
        output = nn.Linear(_WIDTH, 1, bias=False)
        self.clock = nn.Sequential(nn.Linear(2, _CLOCK_WIDTH), nn.SiLU(), clock_output)
        self.first_layer = nn.Parameter(torch.randn(entries, _WIDTH) / entries**0.5)
        self.later_layers = nn.Sequential(nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), output)
        with torch.no_grad():  # It begins near the value at the maintenance.
            clock_output.weight[_WIDTH:] = 0
            clock_output.bias[_WIDTH:] = 0
            output.weight *= 0.1

    def prices_of_wear(self, groups: Groups, time_left: Array) -> Tensor:
        """For each group, by how much a shock to one of its machines lowers the value. `time_left` is each row's."""
        row = torch.from_numpy(groups.row)
        entry = torch.from_numpy(groups.kind * self._plant.failure_level + groups.level)
        of_time = self._of_time(time_left)
        weights = self._gain * self.first_layer

        before = self._state(groups) @ weights + of_time.hidden
        after = before.index_select(0, row) + (weights * self._shock).index_select(0, entry)
        values = self._network(torch.cat([before, after]))
        value_before, value_after = values[: groups.rows], values[groups.rows :]
        fall = value_before.index_select(0, row) - value_after - self._shock * of_time.linear[row, entry]
        cost_rise = self._tensor(np.diff(self._plant.costs)[groups.level])
        return cost_rise + self.money_unit * self._plant.machines * of_time.gate[row] * fall

    def time_derivative(self, groups: Groups, time_left: Array) -> Tensor:
        """The derivative of each row's value by the time left."""
        step = _TIME_STEP * self._horizon
        of_time = self._of_time(np.concatenate([time_left + step, time_left - step]))
        state = self._state(groups)
        hidden = (state @ (self._gain * self.first_layer)).repeat(2, 1) + of_time.hidden
        linear = (of_time.linear * state.repeat(2, 1)).sum(dim=1)
        value = of_time.gate * (of_time.constant + linear + self._network(hidden))
        earlier, later = value.chunk(2)
        return (earlier - later) * (self.money_unit * self._plant.machines / (2 * step))

    def _network(self, hidden: Tensor) -> Tensor:
        output: Tensor = 0.3 * self.later_layers(hidden)[:, 0]
        return output

    def _state(self, groups: Groups) -> Tensor:
        """`x`, centred on 0. Shape (rows, kinds × failure level)."""
        past_level = np.cumsum(groups.counts[:, :, :0:-1], axis=2)[:, :, ::-1]
        middle = self._plant.machines / (2 * self._plant.n_kinds)
        return self._tensor(self._shock * (past_level.reshape(groups.rows, -1) - middle))

    def _of_time(self, time_left: Array) -> _OfTime:
        share = time_left / self._horizon
        # The second input spreads out the end of an episode, where the value changes fastest.
        inputs = np.column_stack([4 * share - 2, 2 * np.exp(-8 * share)])
        output = self.clock(self._tensor(inputs))
        gate = self._tensor(1 - np.exp(-6 * share))
        return _OfTime(gate, output[:, :_WIDTH], output[:, _WIDTH:-1], output[:, -1])

    def _tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, dtype=self.first_layer.dtype)
