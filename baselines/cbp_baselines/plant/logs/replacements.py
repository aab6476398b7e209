"""Tell a replacement from a partial repair, and both from noise."""

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.steps import Steps
from cbp_gym.arrays import Array

_LEAST_REPAIR_SHARE = 0.15  # Of the wear before it.
_PLAIN_REPAIR_SHARE = 0.1  # Of the distance to the limit: in a short log, so large a fall is taken for no noise.
_BOUNCE_SHARE = 0.7  # Of a fall: a neighbouring step that undoes so much shows one wrong reading.
_BOUNCE_DEVIATIONS = 3
_FASTEST_START = 3  # A new unit may wear so many times faster before its first reading than after it.


def replacements(rows: pd.DataFrame) -> pd.Series:
    """The readings that fall, by more than noise explains, to what a new unit could read by then."""
    steps = Steps(rows)
    falls = np.flatnonzero(steps.change < -steps.large_fall)
    wear = steps.wear[falls]
    before = steps.before[falls]
    period = steps.period[falls]
    own_rise = np.nan_to_num(steps.speed_near(falls, 1)) * period
    has_run = period > np.median(steps.period) / 10
    usual_reach = np.where(has_run, steps.large_rise, 0.0)
    reach = np.maximum(_FASTEST_START * np.maximum(own_rise, steps.usual_speed * period), usual_reach)
    collapses = (wear < before / 2) & ((wear < before / 4) | (wear <= reach + steps.large_fall))
    is_fast_unit = (wear <= 1.25 * own_rise) & (before - wear > steps.clear_fall)
    return _as_rows(rows, steps, falls[collapses | is_fast_unit])


def repairs(rows: pd.DataFrame, span: float) -> pd.Series:
    """The readings that fall within a life by more than noise explains, and stay down. `span` is the limit's wear."""
    steps = Steps(rows)
    limit = steps.clear_fall
    if steps.is_short and (steps.change < 0).sum() <= 2:
        limit = min(limit, _PLAIN_REPAIR_SHARE * span)
    collapses = (steps.change < -steps.large_fall) & (steps.wear < steps.before / 2)
    is_clear = -steps.change > np.maximum(limit, _LEAST_REPAIR_SHARE * steps.before)
    falls = np.flatnonzero(is_clear | collapses)
    excess = steps.change - steps.usual_speed * steps.period
    bounce = np.fmax(excess[falls - 1], excess[(falls + 1) % excess.size])
    bounces = bounce > np.maximum(-_BOUNCE_SHARE * steps.change[falls], _BOUNCE_DEVIATIONS * steps.spread)
    return _as_rows(rows, steps, falls[collapses[falls] | ~bounces])


def _as_rows(rows: pd.DataFrame, steps: Steps, readings: Array) -> pd.Series:
    found = pd.Series(False, rows.index)
    found[steps.index[readings]] = True
    return found
