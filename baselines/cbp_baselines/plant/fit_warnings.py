"""Where the data do not support a fit. Each check gives one warning, or none."""

import pandas as pd

from cbp_baselines.plant.intervals import Range
from cbp_gym.model.curves import Power

_MAX_TREND_Z = 2.5
_OUTLIER_SURPRISE = 8  # In standard deviations.
_MAX_OUTLIER_SHARE = 1e-3
_FEW_UNITS = 5
_FEW_LEVELS = 3


def vague_power(interval: Range | None, revenue: object) -> list[str]:
    """The kind of policy changes where the wear's power passes 0, or the power of the `revenue` curve."""
    if interval is None:
        return []
    low, high = interval
    held = []
    if low <= 0 <= high:
        held.append("0")
    if isinstance(revenue, Power) and low <= revenue.power <= high:
        held.append(f"the revenue's power of {revenue.power:g}")
    if not held:
        return []
    return [
        f"The data say little about the power: its interval, {low:.2f} to {high:.2f}, holds {' and '.join(held)}. "
        "Whether to slow down or to run flat out and stop turns on it. Vary the rate more within each unit."
    ]


def trend(z: float) -> list[str]:
    if abs(z) > _MAX_TREND_Z:
        change = "speeds up" if z > 0 else "slows down"
        return [f"The model fits badly: wear {change} as it grows (z = {z:.1f}), and the model's does not."]
    return []


def outliers(rows: pd.DataFrame) -> list[str]:
    surprise = rows["surprise"].abs()
    count = (surprise > _OUTLIER_SURPRISE).sum()
    if count > _MAX_OUTLIER_SHARE * surprise.count():
        worst = rows.loc[surprise.idxmax()]
        return [f"{count:,} readings lie far from the fit, the worst on line {worst['line']}. Check them."]
    return []


def few_units(units: int) -> list[str]:
    if units < _FEW_UNITS:
        return [f"With {units} unit(s), the log says little about how units differ."]
    return []


def small_failure_limit(failure_at: float, failure_level: int, rows: pd.DataFrame) -> list[str]:
    if failure_level < _FEW_LEVELS or rows["wear"].median() > 2 * failure_at:
        return ["The failure limit is small beside the readings. Check that it is in the log's units."]
    return []
