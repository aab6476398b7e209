"""The prices of wear in a run of joint levels, with no table as large as the fleet's states.

The states are laid out in lines. Along a line only the last kinds of machine change, the inner ones. So a shock to an
outer machine leads to the same place in another line, and a shock to an inner machine stays within the line.
"""

import math
from typing import NamedTuple

import numpy as np

from cbp_baselines.fleets.joint_levels import JointLevels
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts

_SHORTEST_LINE = 100  # states, where the fleet has that many
_STATES_AT_ONCE = 50_000


class MachineGroup(NamedTuple):
    """Some of the machines, with their own joint levels."""

    machines: Array  # (machines,), their places in the fleet
    after_shock: Array  # (machines, joint levels), which is the joint level itself for a failed machine
    costs: Array  # (joint levels,), of maintaining them


class Lines(NamedTuple):
    outer: MachineGroup  # With a joint level for each line
    inner: MachineGroup  # With one for each place in a line

    def maintenance_costs(self) -> Array:
        """Shape (states,)."""
        return np.add.outer(self.outer.costs, self.inner.costs).ravel()


def lay_out(joint: JointLevels, costs: Array) -> Lines:
    """`costs` are one machine's by level."""
    outer_kinds = _outer_kinds(joint)
    outer = _moves(joint.failure_level, joint.kinds[:outer_kinds], costs)
    inner = _moves(joint.failure_level, joint.kinds[outer_kinds:], costs)
    return Lines(outer, inner)


def layout_bytes(joint: JointLevels) -> int:
    outer_kinds = _outer_kinds(joint)
    parts = (slice(outer_kinds), slice(outer_kinds, None))
    return sum(math.prod(joint.kind_sizes[part]) * (8 + 4 * sum(map(len, joint.kinds[part]))) for part in parts)


def _outer_kinds(joint: JointLevels) -> int:
    outer_kinds = len(joint.kinds) - 1
    while outer_kinds > 0 and math.prod(joint.kind_sizes[outer_kinds:]) < _SHORTEST_LINE:
        outer_kinds -= 1
    return outer_kinds


def _moves(failure_level: int, kinds: list[list[int]], costs: Array) -> MachineGroup:
    machines = [machine for kind in kinds for machine in kind]
    joint = JointLevels(failure_level, [[machines.index(machine) for machine in kind] for kind in kinds])
    after_shock = np.empty((len(machines), joint.size), np.uint32)
    total_costs = np.empty(joint.size)
    for first in range(0, joint.size, _STATES_AT_ONCE):
        numbers = np.arange(first, min(first + _STATES_AT_ONCE, joint.size))
        levels = joint.levels(numbers)
        after_shock[:, numbers] = joint.index_and_after_shock(levels)[1].T
        total_costs[numbers] = costs[levels].sum(axis=1)
    return MachineGroup(np.array(machines, np.int64), after_shock, total_costs)


@inlined
def _wear_price(base_rate: float, value: float, value_after_shock: float) -> float:
    price = base_rate * (value - value_after_shock)
    return price if price > 0 else 0.0


@without_refcounts
def write_wear_prices(
    outer_machines: Array,
    lines_after_shock: Array,
    inner_machines: Array,
    places_after_shock: Array,
    base_rates: Array,
    values: Array,
    first: int,
    out: Array,
) -> None:
    """Write the prices from state `first` on to `out`, shape (machines, states). A failed machine's is infinite.

    The first four arguments are those of the outer and the inner `MachineGroup`. `values` has an entry for every state.
    """
    length = places_after_shock.shape[1]
    written = 0
    while written < out.shape[1]:
        line, start = divmod(first + written, length)
        count = min(length - start, out.shape[1] - written)
        line_values = values[line * length : (line + 1) * length]
        own_values = line_values[start : start + count]

        for number in range(outer_machines.size):
            machine = outer_machines[number]
            base_rate = base_rates[machine]
            prices = out[machine, written : written + count]
            next_line = np.int64(lines_after_shock[number, line])
            next_values = values[next_line * length + start :]
            has_failed = next_line == line
            for place in range(count):
                prices[place] = np.inf if has_failed else _wear_price(base_rate, own_values[place], next_values[place])

        for number in range(inner_machines.size):
            machine = inner_machines[number]
            base_rate = base_rates[machine]
            prices = out[machine, written : written + count]
            next_places = places_after_shock[number, start:]
            # Two loops, since only the one with no look-up can run in SIMD.
            for place in range(count):
                prices[place] = line_values[next_places[place]]
            for place in range(count):
                has_failed = next_places[place] == start + place
                prices[place] = np.inf if has_failed else _wear_price(base_rate, own_values[place], prices[place])
        written += count
