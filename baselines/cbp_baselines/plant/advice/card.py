"""`operator_card`: the policy on one printable page, in readings and rates."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from cbp_baselines.interval.assumptions import outside_seen, rates_seen, stored_warnings
from cbp_baselines.plant.advice.card_bands import Bands, bands_of
from cbp_baselines.plant.advice.operator_policy import operator_schedule
from cbp_baselines.plant.advice.situation import Situation
from cbp_baselines.plant.fitting.pipeline import defaults_sentence
from cbp_baselines.plant.gauge import Gauge
from cbp_baselines.plant.logs.cells import printable
from cbp_baselines.report.templates import render_template
from cbp_baselines.solvers.outcome import Schedule
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, unwrap
from cbp_gym.errors import InputError
from cbp_gym.model.prior import GammaPrior

# What fits on A4 and on US Letter.
_MOST_ROWS = 14
_MOST_COLUMNS = 7
_MOST_WARNINGS = 6
_WARNINGS_LENGTH = 1100
_LEAD_LENGTH = 400
_NAME_LENGTH = 30

# As shares of the policy's top rate.
_NEGLIGIBLE = 0.005
_CREEPING = 0.01  # No operator can set less, so the card says stop.

_FAST_UNIT = 0.9  # The quantile of the base rate
_RATE_DIGITS = 3  # Of the top rate. The others get as many decimals.
_ROUNDING = 1e-6  # What is this near a round number, in units of its last digit, is that number.


@dataclass(frozen=True)
class _Cell:
    text: str
    is_stop: bool


def operator_card(
    env: EnvLike, *, time_left: float | None = None, inspect_every: float | None = None, title: str = ""
) -> str:
    """Put the optimal policy for one machine on a page for its operator.

    Args:
        env: As for `advise`, but no fleet.
        time_left: The time to the maintenance at one of the readings. By default, the horizon.
        inspect_every: As for `advise`.
        title: The machine's name, for the heading.

    Returns:
        Self-contained HTML that prints on one page: a sentence where that says the whole policy, and otherwise a
        table of rates by reading and time left. Each rate is the lowest that is optimal anywhere in its cell.

    Raises:
        InputError: The scenario is a fleet, or is beyond the solver.

    Example:
        >>> "Run at 1, and stop at a reading of 9 or more." in operator_card("CBP-BangBang-v0")
        True
    """
    if time_left is None:
        time_left = unwrap(env).problem.horizon
    return render_card(Situation.of(env, time_left, inspect_every), title)


def render_card(situation: Situation, title: str) -> str:
    problem = situation.problem
    if problem.machine_shape:
        raise InputError("A fleet's rates depend on the wear of all its machines, which one page cannot hold.")
    scenario = situation.scenario
    gauge = Gauge.of(scenario)
    schedule = operator_schedule(situation)
    top_rate = schedule.rates.max()
    settable_rates = np.where(schedule.rates < _CREEPING * top_rate, 0.0, schedule.rates)
    bands = bands_of(settable_rates, _MOST_ROWS, _MOST_COLUMNS, _NEGLIGIBLE * top_rate)
    edges = _band_edges(gauge, bands.rows)
    sentence = _sentence(gauge, bands, edges)
    defaults = list(scenario.fit.get("defaults", []))
    warnings = [*stored_warnings(scenario), *schedule.warnings, *defaults_sentence(defaults)]
    distrust = None if situation.trusted else _shortened(warnings.pop(0), _LEAD_LENGTH)
    if outside_seen(scenario, bands.rates).any():
        subject = "This rate is" if sentence else "Rates marked * are"
        warnings.insert(0, f"{subject} extrapolated: {rates_seen(scenario)}.")
    return render_template(
        "card.html",
        title=_shortened(title, _NAME_LENGTH),
        distrust=distrust,
        routine=_routine(situation),
        sentence=sentence,
        caution=_caution(problem.prior) if problem.prior else None,
        reading_name=_reading_name(situation),
        time_unit=_time_unit(situation),
        times=_time_labels(schedule, bands.columns),
        rows=zip(_reading_labels(gauge, edges), _cells(situation, bands.rates), strict=True),
        notes=_notes(situation, gauge, schedule, has_table=sentence is None),
        warnings=_fitted_to_page(warnings),
    )


def _shortened(text: str, length: int) -> str:
    line = printable(text)
    return line if len(line) <= length else f"{line[: length - 1]}…"


def _time_unit(situation: Situation) -> str:
    return _shortened(situation.scenario.units.get("time", ""), _NAME_LENGTH)


def _duration(situation: Situation, time: float) -> str:
    return f"{time:.6g} {_time_unit(situation) or 'units of time'}"


def _reading_name(situation: Situation) -> str:
    """The gauge's unit, or else the column that the fit read."""
    scenario = situation.scenario
    if not scenario.fit:
        return "wear level"
    name = scenario.units.get("wear") or scenario.fit.get("log", {}).get("wear", "wear")
    return _shortened(str(name), _NAME_LENGTH)


def _routine(situation: Situation) -> str:
    spacing = situation.monitoring.spacing
    if not spacing:
        return "Watch the wear without pause, and change the rate as soon as the reading calls for it."
    return f"Read the wear every {_duration(situation, spacing)}, and hold the rate until the next reading."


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


def _onwards(gauge: Gauge) -> str:
    return "or more" if gauge.scale.direction > 0 else "or less"


def _reading_labels(gauge: Gauge, edges: list[str]) -> list[str]:
    if not gauge.is_fitted:
        levels = [0, *map(int, edges), gauge.failure_level]
        return [str(start) if end == start + 1 else f"{start} to {end - 1}" for start, end in pairwise(levels)]
    short_of = "under" if gauge.scale.direction > 0 else "over"
    ends = [*edges, f"{gauge.scale.failure_at:g}"]
    return [
        f"{short_of} {ends[0]}",
        *(f"{start} to {short_of} {end}" for start, end in pairwise(ends)),
    ]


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


def _cells(situation: Situation, rates: Array) -> list[list[_Cell]]:
    def cell(rate: float) -> _Cell:
        if rate == 0:
            return _Cell("stop", is_stop=True)
        mark = "*" if outside_seen(situation.scenario, np.array(rate)) else ""
        return _Cell(_rate_text(rate, rates.max()) + mark, is_stop=False)

    return [list(map(cell, row)) for row in rates]


def _sentence(gauge: Gauge, bands: Bands, edges: list[str]) -> str | None:
    """The whole policy, where it is one rate up to one reading, whatever the time left."""
    if bands.columns.size > 1:
        return None
    first, *later = bands.rates[:, 0]
    if first == 0:
        return None if later else "Do not run: no rate repays its wear."
    if not later:
        return f"Run at {_rate_text(first, first)} until the maintenance, unless the machine fails first."
    if later == [0]:
        return f"Run at {_rate_text(first, first)}, and stop at a reading of {edges[0]} {_onwards(gauge)}."
    return None


def _caution(prior: GammaPrior) -> str:
    """The card cannot know a unit's own speed, and is unsafe for a fast one."""
    fast = special.gammaincinv(prior.shape, _FAST_UNIT) / prior.shape
    return (
        f"This card is for a unit that has worn at the usual speed. One in ten wears over {fast:.2f} times as fast, "
        "and must slow down or stop sooner: get advice from its own log."
    )


def _notes(situation: Situation, gauge: Gauge, schedule: Schedule, has_table: bool) -> list[str]:
    scale = gauge.scale
    horizon = _duration(situation, schedule.time_left[0])
    notes = [
        f"A new machine reads {scale.new_at:g}. At {scale.failure_at:g} {_onwards(gauge)} it has failed: stop.",
        f"This card holds for up to {horizon} before the planned maintenance.",
    ]
    cap = situation.problem.max_failure_probability
    if cap is not None:
        notes.append(f"It caps the risk of a failure at {100 * cap:.4g}%, for a machine that follows it from new.")
    if has_table:
        notes.append("Each rate is the lowest that is best anywhere in its cell.")
    if gauge.noise > abs(scale.failure_at - gauge.readings(gauge.failure_level - 1)) / 4:
        notes.append(f"Readings scatter by about ±{gauge.noise:.2g}. If one is that near to a slower rate, take that.")
    return notes


def _fitted_to_page(warnings: list[str]) -> list[str]:
    """The first warnings that there is room for, and a count of the rest."""
    shown: list[str] = []
    for text in warnings[:_MOST_WARNINGS]:
        line = _shortened(text, _LEAD_LENGTH)
        if sum(map(len, shown)) + len(line) > _WARNINGS_LENGTH:
            break
        shown.append(line)
    if len(shown) < len(warnings):
        shown.append(f"And {len(warnings) - len(shown)} more, which cbp advise prints.")
    return shown
