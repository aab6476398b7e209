"""Runs of wrong readings, after which the wear comes back to its path. Each would pass for a replacement."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.steps import Steps
from cbp_gym.arrays import Array

_OWN_LEAP_FACTOR = 3  # Times what the unit itself wears nearby.
_LEAP_DEVIATIONS = 4.5
_UNLIKELY = 0.01  # The probability of a run of equal readings, below which the gauge is dead.
_LEAST_LOG_ODDS = 1.0  # Of a dropout against a replacement.


@dataclass(frozen=True)
class _Runs:
    """Flat runs with a reading of their life on both sides: the `first` reading of each, and the one `after` it."""

    first: Array
    after: Array

    def only(self, kept: Array) -> "_Runs":
        return _Runs(self.first[kept], self.after[kept])

    def readings(self, size: int) -> Array:
        """Whether each of `size` readings is in a run."""
        edges = np.bincount(self.first, minlength=size) - np.bincount(self.after, minlength=size)
        return np.asarray(edges.cumsum() > 0)


def dropouts(rows: pd.DataFrame) -> pd.Series:
    """Whether each row's reading is a gauge's dropout or spike.

    Zeros go first, as the likeliest wrong readings: the sound ones between two dropouts look like a spike.
    """
    wrong = pd.Series(False, rows.index)
    steps = Steps(rows)
    for find in (_zeros, _dips, _spikes):
        found = find(steps)
        if found.any() and not found.all():
            wrong[steps.index[found]] = True
            steps = Steps(rows.assign(wear=rows["wear"].mask(wrong)))
    return wrong


def _zeros(steps: Steps) -> Array:
    """A dead gauge reads exactly 0, which can lie on either side of the wear."""
    is_zero = steps.reading == 0
    runs = _flat_runs(steps, tolerance=0.0)
    runs = runs.only(is_zero[runs.first])
    is_dip = _is_dip(steps, runs, least=min(steps.clear_fall, steps.large_fall))
    found = runs.only(is_dip | _is_spike(steps, runs) | _is_too_still(steps, runs)).readings(is_zero.size)
    # Where a new unit reads far above 0, a zero is no replacement even if the readings never come back.
    far_below_new = is_zero & (steps.wear < -max(steps.large_fall, 3 * steps.spread))
    return np.asarray(found | (far_below_new & (steps.wear < steps.wear[~is_zero].min(initial=np.inf))))


def _dips(steps: Steps) -> Array:
    runs = _flat_runs(steps, steps.large_fall)
    runs = runs.only(steps.change[runs.first] < 0)
    collapses = steps.wear[runs.first] < steps.before[runs.first] / 2
    is_stuck = (runs.after - runs.first > 1) & (steps.wear[runs.after - 1] == steps.wear[runs.first])
    return runs.only((collapses | is_stuck) & _is_dip(steps, runs, steps.large_fall)).readings(steps.wear.size)


def _spikes(steps: Steps) -> Array:
    runs = _flat_runs(steps, steps.large_fall)
    return runs.only(_is_spike(steps, runs)).readings(steps.wear.size)


def _flat_runs(steps: Steps, tolerance: float) -> _Runs:
    """The runs between two steps larger than `tolerance` that end within it of where they began."""
    edges = np.flatnonzero(~(np.abs(steps.change) <= tolerance))
    runs = _Runs(edges[:-1], edges[1:])
    in_one_life = np.isfinite(steps.change[runs.first] + steps.change[runs.after])
    is_flat = np.abs(steps.wear[runs.after - 1] - steps.wear[runs.first]) <= tolerance
    return runs.only(in_one_life & is_flat)


def _is_dip(steps: Steps, runs: _Runs, least: float) -> Array:
    """Whether the reading after each run is likelier the old unit's than a new one's, and over `least` above it."""
    last_sound = runs.first - 1
    before = steps.wear[last_sound]
    low = steps.wear[runs.after - 1]
    after = steps.wear[runs.after]
    comes_back = (before > low) & (after - low > least) & (after > np.maximum(before - least, (before + low) / 2))

    earlier_speed = _or_else(steps.speed_near(last_sound, -1), steps.usual_speed)
    later_speed = _or_else(steps.speed_near(runs.after, 1), np.maximum(earlier_speed, steps.usual_speed))
    gap = steps.running[runs.after] - steps.running[last_sound]
    time_low = steps.running[runs.after - 1] - steps.running[runs.first]
    as_dropout = _misfit(after - before, gap * (earlier_speed + later_speed) / 2)
    new_speed = np.maximum(later_speed, steps.usual_speed / 2)
    as_replacement = _misfit(after - low, new_speed * steps.period[runs.after])
    as_replacement += _misfit(low - steps.wear[runs.first], new_speed * time_low)
    # The root of a Poisson rise has a quarter of a shock as its variance.
    usual_rise = steps.usual_speed * np.median(steps.period)
    shock_size = min(steps.spread**2 / usual_rise, usual_rise) if usual_rise > 0 else 0.0
    return np.asarray(comes_back & (as_replacement - as_dropout > _LEAST_LOG_ODDS * shock_size / 2))


def _is_spike(steps: Steps, runs: _Runs) -> Array:
    """Whether each run is a leap that the unit's own speed does not explain, and that is then undone."""
    last_sound = runs.first - 1
    before = steps.wear[last_sound]
    after = steps.wear[runs.after]
    own_speed = _or_else(np.fmax(steps.speed_near(last_sound, -1), steps.speed_near(runs.after, 1)), 0.0)
    leap = steps.change[runs.first]
    drop = -steps.change[runs.after]
    least_leap = max(steps.large_rise, _LEAP_DEVIATIONS * steps.spread)
    leaps = leap > np.maximum(least_leap, _OWN_LEAP_FACTOR * own_speed * steps.period[runs.first])
    is_undone = (drop > steps.large_fall) & (drop > leap / 2)
    goes_on = (after >= before - steps.large_fall) & (after >= before / 2)
    return np.asarray(leaps & is_undone & goes_on)


def _is_too_still(steps: Steps, runs: _Runs) -> Array:
    """Whether each run of zeros is longer than a running unit's readings stay equal, and the wear then goes on."""
    last_sound = runs.first - 1
    is_running = np.isfinite(steps.change) & (steps.period > 0)
    is_sound = is_running & (steps.reading != 0)
    still_share = ((steps.change[is_sound] == 0).sum() + 1) / (is_sound.sum() + 1)
    running_steps = is_running.cumsum()
    still_steps = running_steps[runs.after - 1] - running_steps[runs.first]
    before = steps.wear[last_sound]
    after = steps.wear[runs.after]
    zero = steps.wear[runs.first]
    goes_on = (after >= before - steps.large_fall) & (np.abs(after - zero) > steps.large_fall)
    return np.asarray((still_share**still_steps < _UNLIKELY) & goes_on & (after >= before / 2))


def _misfit(rise: Array, expected: Array) -> Array:
    return np.asarray((np.sqrt(np.maximum(rise, 0)) - np.sqrt(expected)) ** 2)


def _or_else(values: Array, fallback: Array | float) -> Array:
    return np.asarray(np.where(np.isnan(values), fallback, values))
