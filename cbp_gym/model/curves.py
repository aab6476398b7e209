"""Revenue and wear as functions of the production rate."""

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks

# A function is sampled until straight lines miss it by less than this share of its range. Wear is
# multiplied by a price that grows as the rate falls, so small values get a tighter, relative bound.
_SAMPLING_ERROR = 5e-9
_RELATIVE_SAMPLING_ERROR = 2e-7
_FORMS = {"power": ("power", "scale"), "points": ("points",), "demand": ("demand", "penalty", "bonus")}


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
        return {"power": self.power} if self.scale == 1 else {"power": self.power, "scale": self.scale}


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
        s, y = self.knots, self._values
        chord = y[:-2] + (y[2:] - y[:-2]) * (s[1:-1] - s[:-2]) / (s[2:] - s[:-2])
        return np.asarray((chord - y[1:-1]) / max(y[-1] - y[0], 1e-300))

    @property
    def is_convex(self) -> bool:
        return bool((self._sag >= -1e-13).all())

    @property
    def is_concave(self) -> bool:
        return bool((self._sag <= 1e-13).all())

    def to_argument(self) -> dict[str, Any]:
        return {"points": [list(point) for point in zip(self.rates, self.values, strict=True)]}


Curve = Power | Points


def demand_curve(demand: float, penalty: float, bonus: float, top: float) -> Points:
    """`bonus·(s − demand)⁺ − penalty·(demand − s)⁺` on `[0, top]`."""
    rates = sorted({0.0, min(demand, top), top})
    return Points(tuple(rates), tuple((bonus if s > demand else penalty) * (s - demand) for s in rates))


def parse_revenue(value: Any, max_rate: float) -> Curve:
    curve = _parse("revenue", value, max_rate, _FORMS)
    if curve(0.0) > 0:
        raise InputError(f"revenue must be at most 0 at rate 0, not {curve(0.0):g}: a stopped machine earns nothing.")
    return curve


def parse_wear(name: str, value: Any, max_rate: float) -> Curve:
    curve = _parse(name, value, max_rate, {form: _FORMS[form] for form in ("power", "points")})
    if curve(0.0) != 0:
        raise InputError(f"{name} must be 0 at rate 0, not {curve(0.0):g}: a stopped machine does not wear.")
    if curve(max_rate) < 1e-30:
        raise InputError(f"{name} must be positive at max_rate: give an increasing curve.")
    return curve


def _parse(name: str, value: Any, max_rate: float, forms: Mapping[str, tuple[str, ...]]) -> Curve:
    if callable(value):
        return _through(name, *_sample(name, value, max_rate), max_rate)
    if not isinstance(value, Mapping) or not value:
        raise InputError(
            f'{name} must be a curve such as {{"power": 2}} or {{"points": [[0, 0], [1, 1]]}}, '
            f"or a function of the rate, not {reprlib.repr(value)}."
        )
    known = [key for keys in forms.values() for key in keys]
    for key in value:
        if key not in known:
            raise unknown_name(f"key of {name}:", key, known)
    form = next((form for form in forms if form in value), None)
    if form is None or not set(value) <= set(forms[form]):
        choices = "; or ".join(", ".join(keys) for keys in forms.values())
        raise InputError(f"{name} has the keys {', '.join(value)}, which make no curve. Give {choices}.")
    if form == "power":
        curve = Power(
            checks.number(f"{name} power", value["power"], 0.01, 20),
            checks.positive(f"{name} scale", value.get("scale", 1)),
        )
        with np.errstate(over="ignore"):
            checks.number(f"{name} at max_rate", float(curve(max_rate)), 0, 1e30)
        return curve
    if form == "demand":
        terms = {"penalty": 1, "bonus": 0, **value}
        demand, penalty, bonus = (checks.number(f"{name} {key}", terms[key]) for key in forms[form])
        return demand_curve(demand, penalty, bonus, max_rate)
    points = checks.listed(f"{name} points", value["points"], 2, checks.MAX_POINTS, "[rate, value] pairs")
    pairs = [checks.listed(f"A point of {name}", point, 2, 2, "a rate and a value") for point in points]
    rates = [checks.number(f"A rate of {name}", rate) for rate, _ in pairs]
    values = [checks.number(f"A value of {name}", y, -checks.LARGEST) for _, y in pairs]
    return _through(name, np.array(rates), np.array(values), max_rate)


def _through(name: str, rates: Array, values: Array, max_rate: float) -> Points:
    if (np.diff(rates) <= 0).any():
        raise InputError(f"The points of {name} must be sorted by rate, with no rate twice.")
    if rates[0] != 0 or rates[-1] < max_rate:
        raise InputError(
            f"The points of {name} cover the rates {rates[0]:g} to {rates[-1]:g}. "
            f"They must cover 0 to max_rate ({max_rate:g})."
        )
    falls = np.flatnonzero(np.diff(values) < -1e-14 * np.abs(values).max())
    if falls.size:
        raise InputError(f"{name} must be increasing, but it falls after rate {rates[falls[0]]:g}.")
    kept = np.append(rates[rates < max_rate], max_rate)
    return Points(tuple(kept.tolist()), tuple(np.interp(kept, rates, np.maximum.accumulate(values)).tolist()))


def _sample(name: str, function: Callable[[float], float], max_rate: float) -> tuple[Array, Array]:
    def at(rates: Array) -> Array:
        try:
            values = np.array([float(function(rate)) for rate in rates.tolist()])
        except Exception as error:
            raise InputError(f"{name} must map each rate from 0 to max_rate to a number: {error!r}.") from error
        bad = ~(np.abs(values) <= checks.LARGEST)
        if bad.any():
            raise InputError(f"{name} must be finite, but is {values[bad][0]} at rate {rates[bad][0]:g}.")
        return values

    rates = np.linspace(0, max_rate, 257)
    values = at(rates)
    span = np.ptp(values)
    unsettled = np.arange(256)
    while unsettled.size:
        left, right = rates[unsettled], rates[unsettled + 1]
        middles = (left + right) / 2
        found = at(middles)
        allowed = np.clip(_RELATIVE_SAMPLING_ERROR * np.abs(found - values[0]), 1e-13 * span, _SAMPLING_ERROR * span)
        miss = np.abs(found - (values[unsettled] + values[unsettled + 1]) / 2)
        split = (miss > allowed + 1e-15 * np.abs(found)) & (right - left > 1e-13 * right + 1e-30 * max_rate)
        at_index = unsettled[split] + 1
        rates, values = np.insert(rates, at_index, middles[split]), np.insert(values, at_index, found[split])
        if rates.size > checks.MAX_POINTS:
            raise InputError(f"{name} is too rough to sample in {checks.MAX_POINTS:,} points. Give it as points.")
        inserted = at_index + np.arange(at_index.size)
        unsettled = np.sort(np.concatenate([inserted - 1, inserted]))
    return rates, values
