"""Advice in sentences and tables, for the command."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.advice.advice_warnings import percent
from cbp_baselines.plant.advice.all_units import UnitAdvice
from cbp_baselines.plant.advice.one_unit import Advice
from cbp_baselines.plant.fitting.text import time_text

_MOST_NAMES = 8  # before one warning
_LEAST_GAIN = 1e-6  # As a share of the profit. Less is the solvers' error.
_LIFE_COLUMNS = ("remaining_life_10", "remaining_life_50", "remaining_life_90")
_UNIT_COLUMNS = (
    *("unit", "reading", "level", "rate", "risk_before_next_reading", "failure_probability"),
    *_LIFE_COLUMNS,
    *("expected_profit", "gain_over_alarm", "posterior_mean", "extrapolated", "trusted", "inspect_every"),
    *("warnings", "error"),
)


def advice_lines(advice: Advice) -> list[str]:
    """All but the monitoring and the warnings. The first line is what to do."""
    is_fleet = isinstance(advice.rate, list)
    whose_risk = ", for the mean machine" if is_fleet else ""
    lines = [
        _instruction(advice),
        f"Expected profit, maintenance included: {_money(advice, advice.expected_profit)}",
    ]
    if advice.risk_before_next_reading is not None:
        line = f"Risk of failure before the next reading{whose_risk}: {_next_risk(advice)}"
        if advice.risk_at_max_rate and percent(advice.risk_at_max_rate) != percent(advice.risk_before_next_reading):
            line += f" (at full rate, {percent(advice.risk_at_max_rate)})"
        lines.append(line)
    lines.append(f"Risk of failure before the maintenance{whose_risk}: {percent(advice.failure_probability)}")
    if advice.max_failure_probability is not None:
        cap = 100 * advice.max_failure_probability
        lines.append(f"The risk from now on is capped at {cap:.4g}%, for the fixed rate and the alarm too.")
    lines += _life_lines(advice)
    lines.append(f"Gain over the best fixed rate ({_numbers(advice.fixed_rate)}): {_gain(advice, advice.gain)}")
    if advice.gain_over_alarm is not None:
        lines.append(f"Gain over the best alarm ({_alarm(advice)}): {_gain(advice, advice.gain_over_alarm)}")
    if advice.posterior_mean is not None:
        lines.append(f"This unit's base rate is estimated at {advice.posterior_mean:.4g}.")
    return lines + advice.guesses


def _instruction(advice: Advice) -> str:
    level = f"wear level {_numbers(advice.level)}"
    if advice.rate == 0:
        return f"Stop: run at rate 0 now ({level})."
    return f"Run at rate {_numbers(advice.rate)} now ({level})."


def _next_risk(advice: Advice) -> str:
    if advice.risk_before_next_reading is None:
        return ""
    if advice.risk_before_next_reading == 0 and not np.any(advice.rate):
        return "none"
    return percent(advice.risk_before_next_reading)


def _life_lines(advice: Advice) -> list[str]:
    time_unit = f" {advice.units.get('time', '')}".rstrip()
    if isinstance(advice.rate, list):
        medians = ", ".join("stopped" if life is None else time_text(life[1]) for life in advice.remaining_life)
        return [f"Median remaining life at these rates: {medians}{time_unit}"]
    if advice.remaining_life is None:
        return []
    early, median, late = map(time_text, advice.remaining_life)
    return [f"Remaining life at this rate: {median}{time_unit} (10% fail by {early}, and 90% by {late})"]


def _alarm(advice: Advice) -> str:
    if not advice.alarm_rate:
        return "stop now"
    if advice.alarm_reading is None:
        return f"rate {advice.alarm_rate:.4g}, never stop"
    return f"rate {advice.alarm_rate:.4g}, stop at {advice.alarm_reading:.7g}"


def _numbers(values: Any) -> str:
    """One machine's number, or a fleet's list of them."""
    return ", ".join(f"{value:.4g}" for value in np.ravel(values))


def _money(advice: Advice, amount: float) -> str:
    return f"{amount:,.6g} {advice.units.get('money', '')}".rstrip()


def _gain(advice: Advice, gain: float) -> str:
    return _money(advice, gain if abs(gain) > _LEAST_GAIN * abs(advice.expected_profit) else 0)


def units_table(advised: Sequence[UnitAdvice], is_periodic: bool) -> list[list[str]]:
    """A header, and then a row a unit."""
    header = ["unit", "reading", "rate", "risk by next reading", "risk by maintenance", "life: 10%, 50%, 90%", "profit"]
    table = [header]
    for row in advised:
        cells = _unit_cells(row.advice) if row.advice else ["", "no advice", "", "", "", ""]
        table.append([row.unit, *cells])
    if is_periodic:
        return table
    next_risk = header.index("risk by next reading")
    return [cells[:next_risk] + cells[next_risk + 1 :] for cells in table]


def _unit_cells(advice: Advice) -> list[str]:
    reading = f"{advice.reading:.7g}"
    profit = f"{advice.expected_profit:,.6g}"
    if advice.has_failed:
        return [reading, "failed", "", "", "", profit]
    rate = f"{advice.rate:.4g}" if advice.rate else "stop"
    life = " / ".join(map(time_text, advice.remaining_life or []))
    return [reading, rate, _next_risk(advice), percent(advice.failure_probability), life, profit]


def units_warnings(advised: Sequence[UnitAdvice]) -> list[str]:
    """Each warning and error once, after the names of its units unless it holds for all that have advice."""
    names_by_text: dict[str, list[str]] = {}
    for row in advised:
        for text in row.advice.warnings if row.advice else []:
            names_by_text.setdefault(text, []).append(row.unit)
    with_advice = sum(row.advice is not None for row in advised)
    shared = [text for text, names in names_by_text.items() if len(names) == with_advice]
    own = [f"{_listed(names)}: {text}" for text, names in names_by_text.items() if len(names) < with_advice]
    errors = [f"{_listed([row.unit])}: No advice. {row.error}" for row in advised if row.error]
    return shared + own + errors


def _listed(names: list[str]) -> str:
    if len(names) == 1:
        return f"Unit {names[0]}"
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return f"Units {', '.join(names[:_MOST_NAMES])}{more}"


def units_frame(advised: Sequence[UnitAdvice]) -> pd.DataFrame:
    """A row a unit, for a spreadsheet."""
    rows = []
    for row in advised:
        fields = row.to_dict()
        lives = dict(zip(_LIFE_COLUMNS, fields.get("remaining_life") or [], strict=False))
        rows.append({**fields, **lives, "warnings": " ".join(fields.get("warnings", []))})
    return pd.DataFrame(rows, columns=list(_UNIT_COLUMNS))
