"""The sentences of an operator's card. They are for someone who never sees the command, so they name no flag."""

import re

from scipy import special

from cbp_baselines.interval.assumptions import rates_seen, stored_warnings
from cbp_baselines.plant.advice.card_table import CardTable, onwards
from cbp_baselines.plant.advice.situation import Situation
from cbp_baselines.plant.gauge import Gauge
from cbp_baselines.plant.logs.cells import printable
from cbp_baselines.solvers.outcome import Schedule
from cbp_gym.model.prior import GammaPrior
from cbp_gym.model.scenario import Scenario

# What fits on A4 and on US Letter
_MOST_WARNINGS = 5
_WARNINGS_LENGTH = 800
_LEAD_LENGTH = 400
_NAME_LENGTH = 30

_FAST_UNIT = 0.9  # The quantile of the base rate
_MONEY = {
    "revenue": "revenue",
    "preventive_cost": "cost of maintenance",
    "corrective_cost": "cost of a failure",
}
_FLAG = re.compile(r"(?<!\S)--[a-z]")
_REMEDY_BY_FLAG = re.compile(r", so [^;.]* --[a-z][^;.]*")


def shortened(text: str, length: int = _NAME_LENGTH) -> str:
    line = printable(text)
    return line if len(line) <= length else f"{line[: length - 1]}…"


def unit_of(scenario: Scenario, quantity: str) -> str:
    """Of "time", "wear" or "money". It is empty where the scenario names none."""
    return shortened(scenario.units.get(quantity, ""))


def reading_name(scenario: Scenario) -> str:
    """The gauge's unit, or else the column that the fit read."""
    return (unit_of(scenario, "wear") or _column(scenario, "wear")) if scenario.fit else "wear level"


def routine(situation: Situation) -> str:
    spacing = situation.monitoring.spacing
    if not spacing:
        return "Watch the wear without pause, and change the rate as soon as the reading calls for it."
    return f"Read the wear every {_duration(situation.scenario, spacing)}, and hold the rate until the next reading."


def caution(prior: GammaPrior) -> str:
    """The card cannot know a unit's own speed, and is unsafe for a fast one."""
    fast = special.gammaincinv(prior.shape, _FAST_UNIT) / prior.shape
    return (
        f"This card is for a unit that has worn at the usual speed. One in ten wears over {fast:.2f} times as fast, "
        "and must slow down or stop sooner: get advice from its own log."
    )


def notes(scenario: Scenario, schedule: Schedule, has_table: bool) -> list[str]:
    """What the card rests on. None of it is a cause for concern."""
    gauge = Gauge.of(scenario)
    scale = gauge.scale
    texts = [
        f"A new machine reads {scale.new_at:.12g}. At {scale.failure_at:.12g} {onwards(gauge)} it has failed: stop.",
        f"This card holds for up to {_duration(scenario, schedule.time_left[0])} before the planned maintenance.",
    ]
    cap = scenario.problem.max_failure_probability
    if cap is not None:
        texts.append(f"It caps the risk of a failure at {100 * cap:.4g}%, for a machine that follows it from new.")
    if has_table:
        texts.append("Each rate is the lowest that is best anywhere in its cell.")
    if gauge.noise > abs(scale.failure_at - gauge.readings(gauge.failure_level - 1)) / 4:
        texts.append(f"Readings scatter by about ±{gauge.noise:.2g}. If one is that near to a slower rate, take that.")
    return [*texts, _units(scenario), _costs(scenario), *schedule.warnings]


def distrust(situation: Situation) -> str | None:
    if situation.trusted:
        return None
    return _for_an_operator(stored_warnings(situation.scenario)[0]) or "Do not trust this card."


def warnings(situation: Situation, table: CardTable) -> list[str]:
    """All but the `distrust`, as far as there is room."""
    scenario = situation.scenario
    texts = []
    if table.is_extrapolated:
        subject = "This rate is" if table.sentence else "Rates marked * are"
        texts.append(f"{subject} extrapolated: {rates_seen(scenario)}.")
    not_given = [_MONEY[name] for name in scenario.fit.get("defaults", []) if name in _MONEY]
    if not_given:
        texts.append(f"These are stand-ins, not this plant's own figures: {', '.join(not_given)}.")
    stored = stored_warnings(scenario)
    texts += stored if situation.trusted else stored[1:]
    return _fitted_to_page(texts)


def _column(scenario: Scenario, role: str) -> str:
    return shortened(str(scenario.fit.get("log", {}).get(role, role)))


def _duration(scenario: Scenario, time: float) -> str:
    return f"{time:.6g} {unit_of(scenario, 'time') or 'units of time'}"


def _amount(number: float) -> str:
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e12 else f"{number:.4g}"


def _units(scenario: Scenario) -> str:
    full_rate = f"Full rate is {scenario.problem.max_rate:g}."
    if not scenario.fit:
        return full_rate
    rate_column = _column(scenario, "rate")
    has_rates = rate_column and scenario.fit.get("log", {}).get("needs_rate", True)
    rates = f"in the units of the log's column “{rate_column}”" if has_rates else "shares of the log's one rate"
    times = unit_of(scenario, "time") or f"the units of its column “{_column(scenario, 'time')}”"
    return f"{full_rate} Rates are {rates}, and times in {times}."


def _costs(scenario: Scenario) -> str:
    problem = scenario.problem
    money = f" {unit_of(scenario, 'money')}".rstrip()
    new, worn, failed = map(_amount, (problem.costs[0], problem.costs[-2], problem.costs[-1]))
    maintenance = new if new == worn else f"{new} to {worn}"
    revenue = _amount(float(problem.revenue(problem.max_rate)))
    return (
        f"It assumes that the maintenance costs {maintenance}{money}, or {failed} after a failure, and that full rate "
        f"earns {revenue} in each unit of time."
    )


def _for_an_operator(warning: str) -> str:
    """The warning less what it tells an engineer to type."""
    sentences = re.split(r"(?<=\.) ", _REMEDY_BY_FLAG.sub("", warning))
    return shortened(" ".join(each for each in sentences if not _FLAG.search(each)), _LEAD_LENGTH)


def _fitted_to_page(texts: list[str]) -> list[str]:
    """The first warnings that there is room for, and a count of the rest."""
    shown: list[str] = []
    for line in filter(None, map(_for_an_operator, texts[:_MOST_WARNINGS])):
        if sum(map(len, shown)) + len(line) > _WARNINGS_LENGTH:
            break
        shown.append(line)
    if len(shown) < len(texts):
        shown.append(f"And {len(texts) - len(shown)} more. Ask whoever made this card.")
    return shown
