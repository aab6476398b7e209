"""The state of a market or of the weather, which sets the price and limits the rates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model import checks

MAX_MARKET_STATES = 1000
_DIAGONAL_ROUNDING = 1e-6


@dataclass(frozen=True)
class Market:
    """A continuous-time Markov chain, or a schedule that moves on by one state at each decision time.

    Attributes:
        prices: The factor on the revenue in each state.
        rate_limits: Every machine's highest rate in each state, or None.
        intensities: Of the jump from each state to each other, with 0 on the diagonal. None for a schedule.
    """

    prices: tuple[float, ...]
    rate_limits: tuple[float, ...] | None
    intensities: tuple[tuple[float, ...], ...] | None

    @property
    def size(self) -> int:
        return len(self.prices)

    @property
    def is_schedule(self) -> bool:
        return self.intensities is None

    def rate_limit(self, state: int) -> float:
        return math.inf if self.rate_limits is None else self.rate_limits[state]

    def start_probabilities(self) -> Array:
        """A chain's stationary distribution. A schedule begins in state 0."""
        if self.intensities is None:
            return np.asarray(np.arange(self.size) == 0, float)
        return _stationary_distribution(np.array(self.intensities))

    def to_arguments(self) -> dict[str, Any]:
        return {
            "prices": list(self.prices),
            "rate_limits": self.rate_limits and list(self.rate_limits),
            "market_intensities": self.intensities and list(map(list, self.intensities)),
        }


def parse_market(given: Mapping[str, Any], machines: int) -> Market:
    listed = checks.listed("prices", given["prices"], 1, MAX_MARKET_STATES, "prices, one a state of the market")
    lowest = -checks.LARGEST if machines == 1 else 0.0  # The best shares of a demand are solved for no less.
    prices = tuple(checks.number(f"prices[{state}]", price, lowest) for state, price in enumerate(listed))

    limits = given["rate_limits"]
    if limits is not None:
        listed = _one_a_price("rate_limits", limits, len(prices), "limits", "no limits")
        limits = tuple(checks.number(f"rate_limits[{state}]", limit) for state, limit in enumerate(listed))

    intensities = given["market_intensities"]
    if intensities is not None:
        rows = _one_a_price("market_intensities", intensities, len(prices), "rows", "a schedule")
        intensities = tuple(_parse_row(row, state, len(prices)) for state, row in enumerate(rows))
        _recurrent_states(np.array(intensities))  # Which refuses a chain with no unique stationary distribution
    return Market(prices, limits, intensities)


def _one_a_price(name: str, given: Any, size: int, entries: str, meaning_of_none: str) -> list[Any]:
    return checks.listed(name, given, size, size, f"{entries}, one for each of prices. None means {meaning_of_none}")


def _parse_row(given: Any, state: int, size: int) -> tuple[float, ...]:
    """Its entry on the diagonal may be 0, or as in a generator matrix."""
    name = f"market_intensities[{state}]"
    listed = checks.listed(name, given, size, size, "intensities, one for each of prices")
    row = [0.0 if other == state else checks.number(f"{name}[{other}]", each) for other, each in enumerate(listed)]
    diagonal = checks.number(f"{name}[{state}]", listed[state], -checks.LARGEST)
    if diagonal != 0 and not math.isclose(diagonal, -sum(row), rel_tol=_DIAGONAL_ROUNDING):
        raise InputError(
            f"{name}[{state}] is {diagonal:g}. The entries are jumps per unit of time, and not probabilities: put 0 "
            "on the diagonal, or minus the sum of the rest of the row."
        )
    return tuple(row)


def _recurrent_states(intensities: Array) -> Array:
    """Those of the chain's one closed class. With more such classes, no stationary distribution is the only one."""
    has_jump = intensities > 0
    count, classes = scipy.sparse.csgraph.connected_components(has_jump, connection="strong")
    leaves_its_class = (has_jump & (classes[:, None] != classes)).any(axis=1)
    closed = [np.flatnonzero(classes == each) for each in np.setdiff1d(range(count), classes[leaves_its_class])]
    if len(closed) > 1:
        first, second = sorted(int(states[0]) for states in closed)[:2]
        raise InputError(
            f"market_intensities has no unique stationary distribution: neither of the states {first} and {second} "
            "leads to the other. Give some jump between them a positive intensity, or None for a schedule."
        )
    return closed[0]


def _stationary_distribution(intensities: Array) -> Array:
    """By the Grassmann–Taksar–Heyman algorithm, which never subtracts, and so keeps the digits of rare states."""
    recurrent = _recurrent_states(intensities)
    reduced = intensities[np.ix_(recurrent, recurrent)]
    for last in range(recurrent.size - 1, 0, -1):
        reduced[:last, last] /= reduced[last, :last].sum()
        reduced[:last, :last] += np.outer(reduced[:last, last], reduced[last, :last])

    weights = np.zeros(recurrent.size)
    weights[0] = 1.0
    for state in range(1, recurrent.size):
        weights[state] = weights[:state] @ reduced[:state, state]
        weights /= weights.sum()
    probabilities = np.zeros(len(intensities))
    probabilities[recurrent] = weights
    return probabilities
