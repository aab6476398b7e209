"""Revenue and wear as functions of the production rate, which the paper calls s.

A curve takes rates of any shape, and gives values of that shape. Its `knots`, of shape (knots,), are the rates at
which it may have a kink, and `to_argument()` is the dict that parses back to it.
"""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.sampling import sample_function

# The keys that each form of curve may have. A form is named by its one required key.
_Forms = Mapping[str, tuple[str, ...]]
_WEAR_FORMS: _Forms = {"power": ("power", "scale"), "points": ("points",)}
_REVENUE_FORMS: _Forms = {**_WEAR_FORMS, "demand": ("demand", "penalty", "bonus")}

_MIN_POWER = 0.01
_MAX_POWER = 20
# A power of rates in the thousands needs a tiny scale. What is bounded closely is the value at the maximum rate.
_MIN_SCALE = 1e-250
_MAX_SCALE = 1e250
_MIN_WEAR_AT_MAX_RATE = 1e-30
_MAX_VALUE_AT_MAX_RATE = 1e30
_SAG_ROUNDING = 1e-13  # A point this close to a line, as a share of the range, lies on it.
_FALL_ROUNDING = 1e-14  # A fall this small, as a share of the largest value, is levelled and not refused.


@dataclass(frozen=True)
class Power:
    """`scale·s^power`."""

    power: float
    scale: float = 1.0

    def __call__(self, rate: ArrayLike) -> Array:
        return np.asarray(self.scale * np.asarray(rate, dtype=float) ** self.power)

    @property
    def is_convex(self) -> bool:
        return self.power >= 1

    @property
    def is_concave(self) -> bool:
        return self.power <= 1

    @property
    def knots(self) -> Array:
        return np.zeros(1)

    def to_argument(self) -> dict[str, Any]:
        if self.scale == 1:
            return {"power": self.power}
        return {"power": self.power, "scale": self.scale}


@dataclass(frozen=True)
class Points:
    """Straight lines through `(rates[i], values[i])`."""

    rates: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, rate: ArrayLike) -> Array:
        return np.asarray(np.interp(np.asarray(rate, dtype=float), self.knots, self._values))

    @cached_property
    def knots(self) -> Array:
        return np.array(self.rates)

    @cached_property
    def _values(self) -> Array:
        return np.array(self.values)

    @cached_property
    def _sag(self) -> Array:
        """How far each inner point lies below the line through its neighbours, as a share of the range."""
        rates = self.knots
        values = self._values
        rise = values[2:] - values[:-2]  # (points − 2,), from the left neighbour to the right one
        run = rates[2:] - rates[:-2]
        chord = values[:-2] + rise * (rates[1:-1] - rates[:-2]) / run
        value_range = max(values[-1] - values[0], 1e-300)  # A flat curve must not divide by 0.
        return np.asarray((chord - values[1:-1]) / value_range)

    @property
    def is_convex(self) -> bool:
        return bool((self._sag >= -_SAG_ROUNDING).all())

    @property
    def is_concave(self) -> bool:
        return bool((self._sag <= _SAG_ROUNDING).all())

    def to_argument(self) -> dict[str, Any]:
        return {"points": [list(point) for point in zip(self.rates, self.values, strict=True)]}


Curve = Power | Points


class Demand(NamedTuple):
    """The total rate that is wanted, the cost of each unit of shortfall, and the revenue of each unit of surplus."""

    demand: float
    penalty: float
    bonus: float


def demand_curve(demand: float, penalty: float, bonus: float, top: float) -> Points:
    """`bonus·(s − demand)⁺ − penalty·(demand − s)⁺` on `[0, top]`."""
    rates = sorted({0.0, min(demand, top), top})
    values = []
    for rate in rates:
        slope = bonus if rate > demand else penalty
        values.append(slope * (rate - demand))
    return Points(tuple(rates), tuple(values))


def parse_revenue(value: Any, max_rate: float) -> Curve:
    """The revenue per unit of time: increasing on `[0, max_rate]`, and at most 0 at rate 0."""
    curve = _parse("revenue", value, max_rate, _REVENUE_FORMS)
    if curve(0.0) > 0:
        raise InputError(f"revenue must be at most 0 at rate 0, not {curve(0.0):g}: a stopped machine earns nothing.")
    return curve


def parse_wear(name: str, value: Any, max_rate: float) -> Curve:
    """The factor on the base rate of shocks: increasing on `[0, max_rate]`, from 0 to a positive value."""
    curve = _parse(name, value, max_rate, _WEAR_FORMS)
    if curve(0.0) != 0:
        raise InputError(f"{name} must be 0 at rate 0, not {curve(0.0):g}: a stopped machine does not wear.")
    if curve(max_rate) < _MIN_WEAR_AT_MAX_RATE:
        raise InputError(f"{name} must be positive at max_rate: give an increasing curve.")
    return curve


def parse_wear_curves(given: Any, machines: int, max_rate: float, counted_by: str) -> tuple[Curve, ...]:
    """One curve for all machines, or a list with one a machine. `counted_by` names what sets their number."""
    if not checks.is_list(given):
        return (parse_wear("wear", given, max_rate),) * machines
    curves = checks.listed("wear", given, machines, machines, f"curves, one for each of {counted_by}")
    return tuple(parse_wear(f"wear[{machine}]", curve, max_rate) for machine, curve in enumerate(curves))


def _parse(name: str, value: Any, max_rate: float, forms: _Forms) -> Curve:
    """The curve of a user's argument, which is a function of the rate or a dict in one of `forms`."""
    if callable(value):
        rates, values = sample_function(name, value, max_rate)
        return _curve_through(name, rates, values, max_rate)
    form = _form_of(name, value, forms)
    if form == "power":
        return _parse_power(name, value, max_rate)
    if form == "demand":
        return demand_curve(*parse_demand(name, value), max_rate)
    return _parse_points(name, value, max_rate)


def _form_of(name: str, value: Any, forms: _Forms) -> str:
    if not isinstance(value, Mapping) or not value:
        raise InputError(
            f'{name} must be a curve such as {{"power": 2}} or {{"points": [[0, 0], [1, 1]]}}, '
            f"or a function of the rate, not {reprlib.repr(value)}."
        )
    known = [key for keys in forms.values() for key in keys]
    for key in value:
        if key not in known:
            raise unknown_name(f"key of {name}:", key, known)
    for form, keys in forms.items():
        if form in value and set(value) <= set(keys):
            return form
    choices = "; or ".join(", ".join(keys) for keys in forms.values())
    raise InputError(f"{name} has the keys {', '.join(value)}, which make no curve. Give {choices}.")


def _parse_power(name: str, given: Mapping[str, Any], max_rate: float) -> Power:
    power = checks.number(f"{name} power", given["power"], _MIN_POWER, _MAX_POWER)
    scale = checks.number(f"{name} scale", given.get("scale", 1), _MIN_SCALE, _MAX_SCALE)
    curve = Power(power, scale)
    with np.errstate(over="ignore"):
        checks.number(f"{name} at max_rate", float(curve(max_rate)), 0, _MAX_VALUE_AT_MAX_RATE)
    return curve


def parse_demand(name: str, given: Mapping[str, Any]) -> Demand:
    demand = checks.number(f"{name} demand", given["demand"])
    penalty = checks.number(f"{name} penalty", given.get("penalty", 1))
    bonus = checks.number(f"{name} bonus", given.get("bonus", 0))
    return Demand(demand, penalty, bonus)


def _parse_points(name: str, given: Mapping[str, Any], max_rate: float) -> Points:
    points = checks.listed(f"{name} points", given["points"], 2, checks.MAX_POINTS, "[rate, value] pairs")
    pairs = [checks.listed(f"A point of {name}", point, 2, 2, "a rate and a value") for point in points]
    rates = [checks.number(f"A rate of {name}", rate) for rate, _ in pairs]
    values = [checks.number(f"A value of {name}", value, -checks.LARGEST) for _, value in pairs]
    return _curve_through(name, np.array(rates), np.array(values), max_rate)


def _curve_through(name: str, rates: Array, values: Array, max_rate: float) -> Points:
    """The increasing curve through `rates` and `values`, both of shape (points,), cut off at `max_rate`."""
    if (np.diff(rates) <= 0).any():
        raise InputError(f"The points of {name} must be sorted by rate, with no rate twice.")
    if rates[0] != 0 or rates[-1] < max_rate:
        raise InputError(
            f"The points of {name} cover the rates {rates[0]:g} to {rates[-1]:g}. "
            f"They must cover 0 to max_rate ({max_rate:g})."
        )
    falls = np.flatnonzero(np.diff(values) < -_FALL_ROUNDING * np.abs(values).max())
    if falls.size:
        raise InputError(f"{name} must be increasing, but it falls after rate {rates[falls[0]]:g}.")
    levelled = np.maximum.accumulate(values)
    kept_rates = np.append(rates[rates < max_rate], max_rate)
    kept_values = np.interp(kept_rates, rates, levelled)
    return Points(tuple(kept_rates.tolist()), tuple(kept_values.tolist()))
