"""The table of an operator's card: a policy as bands of readings and of time left, in the texts that are printed."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cbp_baselines.interval.assumptions import outside_seen
from cbp_baselines.plant.advice.card_bands import Bands, bands_of
from cbp_baselines.plant.gauge import Gauge
from cbp_baselines.solvers.outcome import Schedule
from cbp_gym.arrays import Array
from cbp_gym.model.scenario import Scenario

# What fits on A4 and on US Letter. The width is in digits of a wide, bold font.
_MOST_ROWS = 14
_MOST_COLUMNS = 7
_WIDTH = 75
_PADDING = 1.4  # Of a cell

# As shares of the policy's top rate.
_NEGLIGIBLE = 0.005
_CREEPING = 0.01  # No operator can set less, so the card says stop.

_NARROWEST_BAND = 2  # In standard deviations of a reading
_RATE_DIGITS = 3  # Of the top rate. The others get as many decimals.
_ROUNDING = 1e-6  # What is this near a round number, in units of its last digit, is that number.
STOP = "stop"


@dataclass(frozen=True)
class CardTable:
    """A policy for print.

    Attributes:
        readings: Each row's label.
        times: For each column, the most time left in it, and the time left at which the next takes over.
        cells: Each row's rates. An extrapolated one ends in "*".
        sentence: The whole policy, where it is one rate up to one reading, whatever the time left.
        is_extrapolated: Whether any rate is.
    """

    readings: list[str]
    times: list[tuple[str, str]]
    cells: list[list[str]]
    sentence: str | None
    is_extrapolated: bool

    @property
    def width(self) -> float:
        """In digits. A column's heading may wrap between its words, and nothing else does."""
        columns = zip(self.times, zip(*self.cells, strict=True), strict=True)
        texts = [self.readings, *([*times, "over", *rates] for times, rates in columns)]
        return sum(max(map(len, column)) + _PADDING for column in texts)


def card_table(scenario: Scenario, schedule: Schedule) -> CardTable:
    """The table with the most columns that fit the page."""
    gauge = Gauge.of(scenario)
    top_rate = schedule.rates.max()
    settable_rates = np.where(schedule.rates < _CREEPING * top_rate, 0.0, schedule.rates)
    first_levels = _levels_told_apart(gauge)
    rates = np.minimum.reduceat(settable_rates, first_levels)
    for most_columns in range(_MOST_COLUMNS, 0, -1):
        bands = bands_of(rates, _MOST_ROWS, most_columns, _NEGLIGIBLE * top_rate)
        edges = _band_edges(gauge, first_levels[bands.rows])
        table = CardTable(
            readings=_reading_labels(gauge, edges),
            times=_time_labels(schedule, bands.columns),
            cells=[[_cell(scenario, rate, bands.rates.max()) for rate in row] for row in bands.rates],
            sentence=_sentence(gauge, bands, edges),
            is_extrapolated=bool(outside_seen(scenario, bands.rates).any()),
        )
        if table.width <= _WIDTH:
            break
    return table


def _levels_told_apart(gauge: Gauge) -> Array:
    """The first levels of the narrowest bands that the gauge's noise allows, counted back from the limit."""
    narrowest = min(_NARROWEST_BAND * gauge.noise, gauge.scale.span / 2)
    wears = np.abs(gauge.first_readings(np.arange(gauge.failure_level)) - gauge.scale.new_at)
    first_levels: list[int] = []
    end = gauge.scale.span
    for level in range(gauge.failure_level - 1, 0, -1):
        leaves_room = wears[level] >= narrowest or not first_levels
        if end - wears[level] >= narrowest and leaves_room:
            first_levels.append(level)
            end = wears[level]
    return np.array([0, *reversed(first_levels)])


def _band_edges(gauge: Gauge, first_levels: Array) -> list[str]:
    """The reading at which each band after the first begins, rounded towards new, so that it slows down early."""
    if not gauge.is_fitted:
        return [str(level) for level in first_levels[1:]]
    readings = gauge.first_readings(first_levels[1:])
    widths = np.abs(readings - gauge.first_readings(first_levels[1:] - 1))
    direction = gauge.scale.direction
    decimals = max(math.ceil(-math.log10(widths.min(initial=gauge.scale.span) / 2)), 0)
    rounded = direction * np.floor(direction * readings * 10**decimals + _ROUNDING) / 10**decimals
    return [f"{reading + 0.0:.{decimals}f}" for reading in rounded]


def onwards(gauge: Gauge) -> str:
    return "or more" if gauge.scale.direction > 0 else "or less"


def _reading_labels(gauge: Gauge, edges: list[str]) -> list[str]:
    if not gauge.is_fitted:
        levels = [0, *map(int, edges), gauge.failure_level]
        return [str(start) if end == start + 1 else f"{start} to {end - 1}" for start, end in pairwise(levels)]
    ends = [*edges, f"{gauge.scale.failure_at:.12g}"]
    if gauge.scale.direction > 0:
        return [f"under {ends[0]}", *(f"{low} to under {high}" for low, high in pairwise(ends))]
    return [f"over {ends[0]}", *(f"over {low} to {high}" for high, low in pairwise(ends))]


def _time_labels(schedule: Schedule, first_columns: Array) -> list[tuple[str, str]]:
    """The most time left in each column, and the time left at which the next takes over."""
    times = [
        np.format_float_positional(time, 5, fractional=False, trim="-") for time in schedule.time_left[first_columns]
    ]
    return list(zip(times, [*times[1:], "0"], strict=True))


def _rate_text(rate: float, top_rate: float) -> str:
    """Rounded down."""
    decimals = max(_RATE_DIGITS - 1 - math.floor(math.log10(top_rate)), 0)
    return f"{math.floor(rate * 10**decimals + _ROUNDING) / 10**decimals:.12g}"


def _cell(scenario: Scenario, rate: float, top_rate: float) -> str:
    if rate == 0:
        return STOP
    return _rate_text(rate, top_rate) + ("*" if outside_seen(scenario, np.array(rate)) else "")


def _sentence(gauge: Gauge, bands: Bands, edges: list[str]) -> str | None:
    if bands.columns.size > 1:
        return None
    first, *later = bands.rates[:, 0]
    if first == 0:
        return None if later else "Do not run: no rate repays its wear."
    if not later:
        return f"Run at {_rate_text(first, first)} until the maintenance, unless the machine fails first."
    if later == [0]:
        return f"Run at {_rate_text(first, first)}, and stop at a reading of {edges[0]} {onwards(gauge)}."
    return None
