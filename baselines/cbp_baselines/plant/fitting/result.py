"""`Fit`: what a wear log tells."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_baselines.plant.fitting.intervals import Range
from cbp_baselines.plant.uncertainty import Uncertainty
from cbp_baselines.plant.wear_scale import WearScale
from cbp_gym import files
from cbp_gym.errors import InputError
from cbp_gym.model.scenario import Scenario

MAX_FITTED_LEVELS = 200
ESTIMATES = ("wear_power", "base_rate", "shock_size", "prior_cv", "reading_noise")
ASK_FOR_WEAR = """Give the wear curve with --set 'wear={"power": 2}', or in Python with arguments={"wear": ...}."""


@dataclass(frozen=True)
class Fit:
    """What `fit` found: estimates in the log's units, each with its 95% interval as `(low, high)`, and a scenario.

    Attributes:
        wear_power: The power of the wear curve. For a given curve it is that curve's power, or None if it has none.
        wear_power_interval: Its interval, or None where the curve was given.
        base_rate: The mean unit's shocks per unit of time, where the wear curve is 1.
        base_rate_interval: Its interval. The upper end is infinite where the log does not bound it.
        shock_size: The wear that one shock adds. On a curved scale, the mean from new to the limit.
        shock_size_interval: Its interval.
        prior_cv: The coefficient of variation of the base rate between units.
        prior_cv_interval: Its interval, or None for a log of one unit.
        reading_noise: The standard deviation of a reading around the true wear.
        reading_noise_interval: Its interval.
        failure_level: The number of shocks from `new_at` to `failure_at`, rounded, from 1 to 200.
        failure_at: The reading at which a unit has failed, as given.
        rates_seen: The lowest and the highest positive production rate in the log.
        trend_z: A z-score that is positive where wear speeds up as it grows, and negative where it slows down.
            It is that of a straight scale, whichever was kept.
        units: The number of units fitted. A replacement counts as a new unit.
        rows_read: The number of rows in the log.
        time_unit: The name of the unit of time, or None where the times are numbers and none was given.
        left_out: What was left out of the fit, counted by reason.
        kept: What was unusual but kept, counted by kind.
        defaults: The names of the arguments that no log can tell and that were not given.
        warnings: Sentences on what may be wrong in the log or in the fit. If it is not `trusted`, the first says why.
        scenario: Goes wherever an env goes. It is None where the estimated power is not a valid one.
        rows: The log as it was read, with the columns `unit`, `life`, `time`, `elapsed`, `rate`, `reading`, `wear` (the
            distance from `new_at`), `repaired` and `line`. The fit adds each row's `exposure`, and each reading's
            `steady_wear`, `predicted` wear and standardised `surprise`.
        new_at: The reading of a new unit, as given or guessed.
        wear_scale: Pairs of a reading and how fast it moves there, relative to its mean speed from new to the limit.
            Empty for a straight scale.
        usual_rate: The geometric mean of the positive production rates.
        life_quantiles: By when 10%, 50% and 90% of new units fail, at the usual rate.
        lives_seen: The same for the log's own units, each at its own rates, by Kaplan–Meier. None for a share that
            they do not reach.
        failures_predicted: How many units the fit expects to have reached the limit, for as long as each was followed.
        failures_seen: How many did.
        backtest_readings: How many units' last readings were predicted from their earlier ones.
        backtest_inside: How many of those units ended within their band from 10% to 90%.
        inspect_every: The median time between two readings of a unit.
        trusted: Whether the fit has earned trust, by predicting how enough of its units went on.
        guesses: What was guessed about the log, each with the flag that overrides it.
        lives: A dict for each unit. From the log alone: its name as `unit`, its mean `rate`, whether it `failed`, its
            `age` at the limit or else at its `last_reading`, and `is_whole`, which is false if it was first read when
            worn. From its readings up to the age `predicted_at`: the 10%, 50% and 90% points of its `predicted_life`
            if it failed, and else of its `predicted_reading`.
        notes: Sentences on the fit that are no cause for concern.
        uncertainty: What the fit leaves unknown, which advice allows for.

    Example:
        >>> from cbp_baselines import fit
        >>> from cbp_baselines.plant.made_up_log import simulate_log
        >>> found = fit(simulate_log(shock_size=0.02), failure_at=0.4)
        >>> low, high = found.shock_size_interval
        >>> low < 0.02 < high
        True
        >>> found.units_differ
        False
        >>> found.to_dict()["id"]
        'CBP-v0'
        >>> found.save("pumps.toml")
    """

    wear_power: float | None
    wear_power_interval: Range | None
    base_rate: float
    base_rate_interval: Range
    shock_size: float
    shock_size_interval: Range
    prior_cv: float
    prior_cv_interval: Range | None
    reading_noise: float
    reading_noise_interval: Range
    failure_level: int
    failure_at: float
    rates_seen: Range
    trend_z: float
    units: int
    rows_read: int
    time_unit: str | None
    left_out: dict[str, int]
    kept: dict[str, int]
    defaults: list[str]
    warnings: list[str]
    scenario: Scenario | None = field(repr=False)
    rows: pd.DataFrame = field(repr=False, compare=False)
    new_at: float = 0.0
    wear_scale: tuple[tuple[float, float], ...] = ()
    usual_rate: float = 1.0
    life_quantiles: tuple[float, ...] = ()
    lives_seen: tuple[float | None, ...] = ()
    failures_predicted: float = 0.0
    failures_seen: int = 0
    backtest_readings: int = 0
    backtest_inside: int = 0
    inspect_every: float | None = None
    trusted: bool = True
    guesses: list[str] = field(default_factory=list)
    lives: Sequence[dict[str, Any]] = field(default=(), repr=False)
    notes: Sequence[str] = ()
    uncertainty: Uncertainty = Uncertainty()  # noqa: RUF009 (it is frozen)

    @property
    def scale(self) -> WearScale:
        """The map between readings and steady wear."""
        return WearScale(self.new_at, self.failure_at, self.wear_scale)

    @property
    def level_size(self) -> float:
        """The steady wear of one of the scenario's levels. Where their number is capped, it is more than a shock's."""
        return max(self.shock_size, self.scale.span / MAX_FITTED_LEVELS)

    @property
    def units_differ(self) -> bool:
        """Whether the interval of `prior_cv` excludes 0. The scenario then has an unknown base rate."""
        if self.prior_cv_interval is None:
            return False
        low, _ = self.prior_cv_interval
        return low > 0

    def to_dict(self) -> dict[str, Any]:
        """The estimates and findings in JSON's types.

        Returns:
            The scenario's `id`, and every field but `scenario` and `rows`. An open end of an interval is None.
        """
        scenario_id = self.scenario.id if self.scenario else None
        shown = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        return dict(
            files.plain({"id": scenario_id, **shown, "uncertainty": asdict(self.uncertainty), "lives": self.lives})
        )

    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Write the scenario as a TOML file.

        Args:
            path: The file to write.
            overwrite: Whether to replace a file that is already there.

        Raises:
            InputError: If there is no scenario, or the file exists and `overwrite` is false.
        """
        if self.scenario is None:
            raise InputError(f"There is no scenario to save. {ASK_FOR_WEAR}")
        refuse_to_overwrite(Path(path), overwrite)
        files.write_file(path, self.scenario.to_toml())


def refuse_to_overwrite(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another place, or pass --overwrite to replace it.")
