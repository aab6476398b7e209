"""Choose the scale on which wear is steady: a straight one, unless the likelihood clearly prefers another."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate

from cbp_baselines.plant.fitting.estimation import LikelihoodSearch, search
from cbp_baselines.plant.fitting.intervals import MANY_READINGS, spread_at
from cbp_baselines.plant.fitting.likelihood import Parameters, ScaledReadings
from cbp_baselines.plant.fitting.scaling import ScaledLog
from cbp_baselines.plant.wear_scale import scale_table
from cbp_gym.arrays import Array

_PIECES = (1, 3)
_READINGS_A_PIECE = 12
_LEAST_PENALTY = 7  # In the deviance, for each further parameter. Chance gains that much less than once in a hundred.
_LEAST_SPEED_RATIO = 1.15  # A smaller ratio of the fastest wear to the slowest is not worth a curved scale.
_WILD_CV_SQUARED = 4
_MOST_EXTRAPOLATED = 5  # in the log of the scale's slope
_FEWEST_UNITS = 30  # in a sample of a large log


@dataclass(frozen=True, eq=False)
class ScaleChoice:
    """The `knots` of the scale, empty if it is straight, and the best parameters on it and on the straight one."""

    knots: Array
    parameters: Parameters
    straight: Parameters


def choose_scale(readings: ScaledReadings, fits_power: bool) -> ScaleChoice:
    """Try scales of more and more pieces. Each must pay for its parameters, and more where units scatter widely."""
    sample = sample_of(readings)
    best = search(sample, fits_power)
    straight = Parameters.from_vector(best.minimum.point)
    choice = ScaleChoice(np.zeros(0), straight, straight)
    penalty = max(_LEAST_PENALTY, math.log(best.surface.life.size))
    latest = choice
    for pieces in _PIECES:
        knots = _knots(readings, pieces)
        if best.surface.life.size < _READINGS_A_PIECE * pieces or not (np.diff(knots) > 0).all():
            break
        curved = replace(sample, knots=knots)
        starts = (_from_earlier(latest, knots), _from_speeds(curved))
        found = min((search(curved, fits_power, start) for start in starts), key=lambda each: each.minimum.deviance)
        latest = ScaleChoice(knots, Parameters.from_vector(found.minimum.point), straight)
        added_parameters = pieces - len(choice.parameters.log_slopes)
        gain = (best.minimum.deviance - found.minimum.deviance) / _widening(found, pieces)
        is_better = gain > penalty * added_parameters or (gain > 0 and _explains_spread(latest, choice))
        if is_better and np.ptp([0, *latest.parameters.log_slopes]) > math.log(_LEAST_SPEED_RATIO):
            best = found
            choice = latest
    return choice


def _explains_spread(curved: ScaleChoice, plainer: ScaleChoice) -> bool:
    """The filter can mimic wear that speeds up by units that differ wildly, each seeming ever faster."""
    return plainer.parameters.cv_squared > max(_WILD_CV_SQUARED, 4 * curved.parameters.cv_squared)


def sample_of(readings: ScaledReadings) -> ScaledReadings:
    """Evenly spread units of a large log, and if need be only some of their readings."""
    units = int(readings.life[-1]) + 1
    stride = min(readings.life.size // MANY_READINGS, units // _FEWEST_UNITS)
    if stride > 1:
        readings = readings.select(readings.life % stride == 0)
    stride = readings.life.size // MANY_READINGS
    if stride > 1:
        is_kept = (np.arange(readings.life.size) % stride == 0) | readings.follows_repair
        readings = replace(readings, wear=np.where(is_kept, readings.wear, np.nan))
    return readings


def _knots(readings: ScaledReadings, pieces: int) -> Array:
    """From new to the highest usual reading, crowded near new, where running-in or a young crack curves the most."""
    top = np.nanquantile(readings.wear, 0.99)
    return np.asarray(top * np.linspace(0, 1, pieces + 1) ** 2)


def _from_earlier(earlier: ScaleChoice, knots: Array) -> Parameters:
    """The earlier scale, on these knots."""
    if not earlier.knots.size:
        return earlier.parameters._replace(log_slopes=(0.0,) * (knots.size - 1))
    log_slopes = np.interp(knots[1:], earlier.knots, [0, *earlier.parameters.log_slopes])
    return earlier.parameters._replace(log_slopes=tuple(log_slopes.tolist()))


def _from_speeds(readings: ScaledReadings) -> Parameters:
    """A start that owes nothing to a straight fit, which can be far off: the pooled speeds around each knot."""
    ages = np.nan_to_num(readings.elapsed * np.exp(readings.log_rate)).cumsum()
    read = np.flatnonzero(np.isfinite(readings.wear))
    follows = (np.diff(readings.life[read]) == 0) & ~readings.follows_repair[read][1:]
    wear = readings.wear[read]
    midway = ((wear[1:] + wear[:-1]) / 2)[follows]
    nearness = np.array([np.interp(midway, readings.knots, line) for line in np.eye(readings.knots.size)])
    # One average reading more at each knot keeps the speeds positive.
    speeds = ((nearness @ np.diff(wear)[follows]).clip(0) + 1) / (nearness @ np.diff(ages[read])[follows] + 1)
    log_slopes = np.log(speeds[0] / speeds[1:])
    mean_speed = readings.knots[-1] / integrate.trapezoid(1 / speeds, readings.knots)
    return Parameters(math.log(mean_speed), 1.0, 0.5, 0.05, 0.05, tuple(log_slopes.tolist()))


def _widening(found: LikelihoodSearch, pieces: int) -> float:
    """How much more the slopes' scores scatter than the model says, and so how much a gain overstates."""
    if not math.isfinite(found.minimum.deviance):
        return 1.0
    _, widenings = spread_at(found.surface, found.minimum.point, found.free)
    return float(np.nan_to_num(widenings[-pieces:].mean(), nan=1.0))


def table_to_limit(scaled: ScaledLog, parameters: Parameters, span: float) -> tuple[Array, float]:
    """The scale on which the limit is its own steady wear, and how much larger a shock is on that than in the filter.

    Beyond the readings it takes the safe side: wear that speeds up goes on doing so, and wear that slows down stops.
    """
    limit = span / scaled.mean_rise
    knots, log_slopes, _ = scaled.readings.table(parameters)
    last_gradient = (log_slopes[-1] - log_slopes[-2]) / (knots[-1] - knots[-2])
    if limit > knots[-1] and last_gradient < 0:
        at_limit = log_slopes[-1] + max(last_gradient * (limit - knots[-1]), -_MOST_EXTRAPOLATED)
        knots = np.append(knots, limit)
        log_slopes = np.append(log_slopes, at_limit)
    table = scale_table(knots, log_slopes, limit)
    return table, math.exp(table[1, 0] - log_slopes[0])
