"""Where the data do not support a fit. Each check gives one warning, or none."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.fitting.intervals import Range
from cbp_baselines.plant.fitting.life_check import NEAR_THE_LIMIT, reach
from cbp_baselines.plant.fitting.result import ASK_FOR_WEAR, MAX_FITTED_LEVELS, Fit
from cbp_baselines.plant.fitting.scenario import POWERS, check_arguments, has_wear_curve
from cbp_gym.model.curves import Power

_MAX_TREND_Z = 2.5
_OUTLIER_SURPRISE = 8  # In standard deviations.
_MAX_OUTLIER_SHARE = 1e-3
_FEW_LEVELS = 3


def distrust(disagreements: list[str]) -> list[str]:
    return [f"Do not trust this fit: {'; and '.join(disagreements)}."] if disagreements else []


def unsettled(converged: bool) -> list[str]:
    return [] if converged else ["The search for the best fit did not settle, so treat it with care."]


def notes(found: Fit) -> list[str]:
    """What is worth knowing, and no cause for concern."""
    texts = _curved_scale(found)
    share = reach(found)
    if share < NEAR_THE_LIMIT:
        texts.append(
            f"No two units got over {share:.0%} of the way to the limit. The lives hold only if wear keeps its "
            "course beyond that."
        )
    if round(found.scale.span / found.shock_size) > MAX_FITTED_LEVELS:
        texts.append(
            f"The scenario has {MAX_FITTED_LEVELS} levels, the most, with larger shocks at the same speed of wear."
        )
    return texts


def _curved_scale(found: Fit) -> list[str]:
    if not found.wear_scale:
        return []
    scale = found.scale
    speeds = np.diff(scale.readings(np.linspace(0, scale.span, 12))) * scale.direction * 11 / scale.span
    early, midway, late = speeds[[0, 5, -1]]
    change = "changes its pace"
    if early <= midway <= late:
        change = "speeds up"
    elif early >= midway >= late:
        change = "slows down"
    sentence = (
        f"Wear {change} as it grows: early, midway and late in a life, the reading moves at {early:.2f}, "
        f"{midway:.2f} and {late:.2f} times its mean speed. The levels are spaced to match."
    )
    return [sentence]


def of_scenario(found: Fit, arguments: Mapping[str, Any]) -> list[str]:
    """The warnings that remain once the scale is settled."""
    warnings = []
    revenue = None
    if has_wear_curve(found, arguments):
        revenue = check_arguments(arguments).problem.revenue
    else:
        warnings.append(
            f"The estimated power is {found.wear_power:.3g}, outside {min(POWERS)} to {max(POWERS)}, so there is no "
            f"scenario. {ASK_FOR_WEAR}"
        )
    warnings += vague_power(found.wear_power_interval, revenue)
    warnings += outliers(found.rows)
    return warnings + small_failure_limit(found.scale.span, found.failure_level, found.rows)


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


def trend(z: float, is_curved: bool) -> list[str]:
    if abs(z) > _MAX_TREND_Z:
        change = "speeds up" if z > 0 else "slows down"
        scale = "even on the fitted scale" if is_curved else "and no scale that was tried clearly does better"
        return [f"The model fits imperfectly: wear {change} as it grows (z = {z:.1f}), {scale}."]
    return []


def outliers(rows: pd.DataFrame) -> list[str]:
    surprise = rows["surprise"].abs()
    count = (surprise > _OUTLIER_SURPRISE).sum()
    if count > _MAX_OUTLIER_SHARE * surprise.count():
        worst = rows.loc[surprise.idxmax()]
        return [f"{count:,} readings lie far from the fit, the worst on line {worst['line']}. Check them."]
    return []


def small_failure_limit(span: float, failure_level: int, rows: pd.DataFrame) -> list[str]:
    if failure_level < _FEW_LEVELS or rows["wear"].median() > 2 * span:
        return ["The failure limit is small beside the readings. Check that it is in the log's units."]
    return []
