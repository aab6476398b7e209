"""From a log's rows to the filter's scaled readings, and from the filter's results back to the log's units."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cbp_baselines.plant.fitting.likelihood import Parameters, ScaledReadings
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.curves import Curve

MIN_READINGS = 8
_MAX_EXPONENT = 700  # math.exp overflows soon after.
# Any harmless values show which readings have a prediction.
_PROBE = Parameters(log_speed=1.0, power=1.0, shock_size=1.0, noise_variance=1.0, cv_squared=1.0)


@dataclass(frozen=True, eq=False)
class ScaledLog:
    """A log in which the mean period, the mean rise in wear and the geometric mean of the rates are all 1.

    Attributes:
        readings: The scaled rows.
        running_time: Each row's `elapsed` in the log's units, (rows,).
        time_scale: The mean period at a positive rate.
        mean_rise: The mean rise from one reading to the next.
        log_reference: The mean logarithm of the positive rates.
        units: The number of units with a reading that the filter predicts.
    """

    readings: ScaledReadings
    running_time: Array
    time_scale: float
    mean_rise: float
    log_reference: float
    units: int

    def base_rate(self, log_shock_rate: float) -> float:
        return math.exp(log_shock_rate) / self.time_scale if log_shock_rate < _MAX_EXPONENT else math.inf

    def shock_size(self, scaled_size: float) -> float:
        return scaled_size * self.mean_rise

    def reading_noise(self, noise_variance: float) -> float:
        return math.sqrt(noise_variance) * self.mean_rise

    def fitted_columns(self, parameters: Parameters) -> dict[str, Array]:
        """The columns that a `Fit` adds to the log's rows."""
        errors, variances = self.readings.innovations(parameters)
        log_rate = self.readings.log_rate + self.log_reference
        return {
            "exposure": self.running_time * np.exp(parameters.power * log_rate),
            "predicted": (self.readings.wear - errors) * self.mean_rise,
            "surprise": errors / np.sqrt(variances),
        }


def scale_log(rows: pd.DataFrame, wear_curve: Curve | None) -> ScaledLog:
    """Scale a `Log`'s rows, or refuse them if they hold too little to fit."""
    rates = rows["rate"].to_numpy()
    if wear_curve is not None:
        # A given curve turns rates into wear, which then enters with the power 1.
        rates = wear_curve(rates)
    # The sign is 1 while a unit runs, 0 while it is stopped and NaN at an unknown rate.
    running_time = np.where(rows["elapsed"] > 0, rows["elapsed"] * np.sign(rates), 0.0)
    running = running_time > 0
    read = rows.dropna(subset="wear")
    rises = read.groupby("life")["wear"].diff()[~read["repaired"]].dropna()
    if len(rises) < MIN_READINGS:
        raise InputError(f"Only {len(rises)} readings follow an earlier one of their unit. A fit needs {MIN_READINGS}.")
    if not (rises.sum() > 0 and running.any()):
        raise InputError(
            "The readings in this log do not move towards the limit as the units run. Check --wear, and that "
            "--failure-at lies on the worn side of a new unit's reading, which --new-at sets."
        )

    log_reference = float(np.log(rates[running]).mean())
    log_rate = np.zeros(len(rows))
    log_rate[running] = np.log(rates[running]) - log_reference
    time_scale = float(running_time[running].mean())
    mean_rise = float(rises.mean())
    readings = ScaledReadings(
        life=np.array(rows["life"], np.int64),
        elapsed=running_time / time_scale,
        log_rate=log_rate,
        wear=rows["wear"].to_numpy() / mean_rise,
        follows_repair=np.array(rows["repaired"], bool),
        held_out=np.zeros(len(rows), bool),
    )
    predicted = readings.has_prediction(_PROBE)
    if predicted.sum() < MIN_READINGS:
        raise InputError(
            f"Only {predicted.sum()} readings follow a period with a known rate. A fit needs {MIN_READINGS}."
        )
    units = int(rows["life"][predicted].nunique())
    return ScaledLog(readings, running_time, time_scale, mean_rise, log_reference, units)
