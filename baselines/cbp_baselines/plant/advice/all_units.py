"""`advise_all`: advice for every unit in a log."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cbp_baselines.plant.advice.one_unit import Advice, advice_for
from cbp_baselines.plant.advice.situation import Situation
from cbp_baselines.plant.advice.unit_history import history_of, read_plant_log
from cbp_baselines.plant.logs.lives import Log
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError


@dataclass(frozen=True)
class UnitAdvice:
    """One unit's advice, or why it has none, as `advise_all` lists them.

    Attributes:
        unit: Its name in the log.
        advice: What `advise` gives for that unit, or None.
        error: Why there is no advice, or None.

    Example:
        >>> log = pd.DataFrame({"unit": "a", "time": [0, 4], "rate": 1, "wear": [0, 3]})
        >>> (row,) = advise_all("CBP-v0", log=log, time_left=9)
        >>> row.unit, row.advice.level, row.error
        ('a', 3, None)
    """

    unit: str
    advice: Advice | None
    error: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """`unit`, `error` and the fields of any advice, in JSON's types."""
        return {"unit": self.unit, "error": self.error, **(self.advice.to_dict() if self.advice else {})}


def advise_all(
    env: EnvLike,
    *,
    log: Any,
    time_left: float,
    inspect_every: float | None = None,
    progress: Callable[[float], None] | None = None,
    **log_format: Any,
) -> list[UnitAdvice]:
    """Advise every unit in a log, each from its last reading.

    Args:
        env: As for `advise`, but no fleet.
        log: The plant's log, as `fit` takes it.
        time_left: The time to the maintenance, for every unit.
        inspect_every: As for `advise`.
        progress: Called after each unit, with the share of them that is done.
        **log_format: As for `advise`.

    Returns:
        An entry a unit, in the log's order. One whose rows allow no advice has an `error`, and spoils no other.

    Raises:
        InputError: The time lies outside the scenario, or the log cannot be read at all.

    Example:
        >>> log = pd.DataFrame({"unit": ["a", "a", "b", "b"], "time": [0, 4, 0, 4], "rate": 1, "wear": [0, 3, 0, 8]})
        >>> [(row.unit, round(row.advice.rate, 1)) for row in advise_all("CBP-v0", log=log, time_left=9)]
        [('a', 0.7), ('b', 0.3)]
    """
    situation = Situation.of(env, time_left, inspect_every)
    plant_log = read_plant_log(situation.scenario, log, log_format, unit_is_named=False)
    units = list(plant_log.rows.groupby("unit", observed=True))
    units.sort(key=lambda unit: (unit[1]["file"].iloc[0], unit[1]["line"].min()))
    advised = []
    for name, rows in units:
        advised.append(_advise_unit(situation, plant_log, str(name), rows))
        if progress:
            progress(len(advised) / len(units))
    return advised


def _advise_unit(situation: Situation, log: Log, name: str, rows: pd.DataFrame) -> UnitAdvice:
    try:
        history = history_of(situation.scenario, rows)
        return UnitAdvice(name, advice_for(situation, [history.last_reading], history, log))
    except InputError as error:
        return UnitAdvice(name, None, str(error))
