"""Turn a user's function of the rate into points, so close together that straight lines can stand in for it."""

from collections.abc import Callable

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model import checks

_FIRST_SEGMENTS = 256

# A function is sampled until straight lines miss it by less than this share of its range. Wear is
# multiplied by a price that grows as the rate falls, so small values get a tighter, relative bound.
_SAMPLING_ERROR = 5e-9
_RELATIVE_SAMPLING_ERROR = 2e-7
_MIN_SAMPLING_ERROR = 1e-13  # The relative bound stops at this share of the range.
_VALUE_ROUNDING = 1e-15  # A miss of this share of the value is put down to rounding.

# No line fits a jump, so halving stops at a width made of these shares of the segment's rate and of max_rate.
_MIN_WIDTH_OF_RATE = 1e-13
_MIN_WIDTH_OF_MAX_RATE = 1e-30


def sample_function(name: str, function: Callable[[float], float], max_rate: float) -> tuple[Array, Array]:
    """Rising rates from 0 to `max_rate` and the function's values at them, both of shape (points,).

    From an even grid, each segment is halved for as long as its line misses the function at its middle.
    """
    rates = np.linspace(0, max_rate, _FIRST_SEGMENTS + 1)
    values = _evaluate(name, function, rates)
    value_range = np.ptp(values)
    unsettled = np.arange(_FIRST_SEGMENTS)  # Segment i runs from point i to point i + 1.
    while unsettled.size:
        left = rates[unsettled]
        right = rates[unsettled + 1]
        middle_rates = (left + right) / 2
        middle_values = _evaluate(name, function, middle_rates)
        on_line = (values[unsettled] + values[unsettled + 1]) / 2
        misses = np.abs(middle_values - on_line) > _allowed_miss(middle_values, values[0], value_range)
        is_wide = right - left > _MIN_WIDTH_OF_RATE * right + _MIN_WIDTH_OF_MAX_RATE * max_rate
        halved = misses & is_wide

        insert_before = unsettled[halved] + 1
        rates = np.insert(rates, insert_before, middle_rates[halved])
        values = np.insert(values, insert_before, middle_values[halved])
        if rates.size > checks.MAX_POINTS:
            raise InputError(f"{name} is too rough to sample in {checks.MAX_POINTS:,} points. Give it as points.")

        # Each new point has moved up by the number inserted before it. The segments on both its sides come next.
        new_points = insert_before + np.arange(insert_before.size)
        unsettled = np.sort(np.concatenate([new_points - 1, new_points]))
    return rates, values


def _allowed_miss(values: Array, value_at_zero: float, value_range: float) -> Array:
    """How far a line may pass from each of `values`."""
    relative = _RELATIVE_SAMPLING_ERROR * np.abs(values - value_at_zero)
    bounded = np.clip(relative, _MIN_SAMPLING_ERROR * value_range, _SAMPLING_ERROR * value_range)
    return np.asarray(bounded + _VALUE_ROUNDING * np.abs(values))


def _evaluate(name: str, function: Callable[[float], float], rates: Array) -> Array:
    """Call `function` with one float at a time, since it need not take arrays."""
    try:
        values = np.array([float(function(rate)) for rate in rates.tolist()])
    except Exception as error:
        raise InputError(f"{name} must map each rate from 0 to max_rate to a number: {error!r}.") from error
    bad = ~(np.abs(values) <= checks.LARGEST)  # Negated, so that NaN is bad too.
    if bad.any():
        raise InputError(f"{name} must be finite, but is {values[bad][0]} at rate {rates[bad][0]:g}.")
    return values
