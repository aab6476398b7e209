"""Distributions of actions, and their nodes under a quadrature.

Each describes a batch, with independent entries. `nodes(rule, low, high)` gives actions and their probabilities,
both of shape (rows, entries, options), for an env that clips actions to `low` and `high`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy  # Its submodules load on first use.

from cbp_baselines.scoring.policy.quadrature import Quadrature
from cbp_gym.arrays import Array

_SPAN_A_ROOT_POINT = 1.05  # More points can cover more standard deviations: 6.6 for 40, and 4.2 for 16.
_SATURATION = 9.0  # Beyond it, tanh is ±1 in float32.
_SMALLEST_STD = 1e-12


class Distribution(Protocol):
    def nodes(self, rule: Quadrature, low: Array | float, high: Array | float) -> tuple[Array, Array]:
        """The actions and their probabilities. A continuous distribution takes the rule's between its ends."""

    def above(self, threshold: Array | float) -> Array:
        """The probability that each entry exceeds a threshold between the env's ends, shape (rows, entries)."""


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Normal actions.

    Attributes:
        mean: Shape (rows, entries).
        std: It broadcasts to that shape.
        low: Where the policy itself clips its actions, a number or shape (entries,).
        high: Likewise.
    """

    mean: Array
    std: Array | float
    low: Array | float = -np.inf
    high: Array | float = np.inf

    def nodes(self, rule: Quadrature, low: Array | float, high: Array | float) -> tuple[Array, Array]:
        ends = (np.maximum(low, self.low), np.minimum(high, self.high))
        return _clipped_normal(self.mean, self.std, *ends, rule, _kinks(rule, low, high))

    def above(self, threshold: Array | float) -> Array:
        unclipped = _normal_above(self.mean, self.std, threshold)
        return np.where(threshold < np.asarray(self.low), 1.0, unclipped * (threshold < np.asarray(self.high)))


@dataclass(frozen=True, eq=False)
class SquashedGaussian:
    """`centre + half_width·tanh(u)`, where `u` is normal. The fields broadcast to `mean`, shape (rows, entries)."""

    mean: Array
    std: Array
    centre: Array | float = 0.0
    half_width: Array | float = 1.0

    def nodes(self, rule: Quadrature, low: Array | float, high: Array | float) -> tuple[Array, Array]:
        ends = (self._unsquashed(low), self._unsquashed(high))
        kinks = self._unsquashed(_kinks(rule, low, high))
        normal, probabilities = _clipped_normal(self.mean, self.std, *ends, rule, kinks)
        squashed = np.where(np.abs(normal) < _SATURATION, np.tanh(normal), np.sign(normal))
        return np.asarray(self.centre)[..., None] + np.asarray(self.half_width)[..., None] * squashed, probabilities

    def above(self, threshold: Array | float) -> Array:
        return _normal_above(self.mean, self.std, self._unsquashed(threshold))

    def _unsquashed(self, action: Array | float) -> Array:
        with np.errstate(divide="ignore"):
            normal = np.arctanh(np.clip((action - self.centre) / self.half_width, -1, 1))
        return np.asarray(np.clip(normal, -_SATURATION, _SATURATION))


@dataclass(frozen=True, eq=False)
class Categorical:
    """Whole numbers from 0, with `probabilities` of shape (rows, entries, numbers)."""

    probabilities: Array

    def nodes(self, rule: Quadrature, low: Array | float, high: Array | float) -> tuple[Array, Array]:
        numbers = np.broadcast_to(np.arange(self.probabilities.shape[-1]), self.probabilities.shape)
        return numbers, self.probabilities / self.probabilities.sum(axis=-1, keepdims=True)

    def above(self, threshold: Array | float) -> Array:
        numbers, probabilities = self.nodes(Quadrature(0), 0, 0)
        return np.asarray(probabilities.sum(axis=-1, where=numbers > threshold))


@dataclass(frozen=True, eq=False)
class Uniform:
    """Even over all the env's continuous actions. `shape` is (rows, entries)."""

    shape: tuple[int, ...]

    def nodes(self, rule: Quadrature, low: Array | float, high: Array | float) -> tuple[Array, Array]:
        shares, weights = rule.on_unit_interval(np.array(rule.kinks), is_crowded=True)
        actions = np.asarray(low)[..., None] + np.asarray(high - low)[..., None] * shares
        shape = (*self.shape, shares.size)
        return np.broadcast_to(actions, shape), np.broadcast_to(weights, shape)

    def above(self, threshold: Array | float) -> Array:
        return np.full(self.shape, (1 - threshold) / 2)


def _normal_above(mean: Array, std: Array | float, threshold: Array | float) -> Array:
    return np.asarray(scipy.special.ndtr((mean - threshold) / np.maximum(std, _SMALLEST_STD)))


def _kinks(rule: Quadrature, low: Array | float, high: Array | float) -> Array:
    """As actions, shape (kinks, 1, entries) or (kinks, 1, 1)."""
    return np.asarray(low + np.array(rule.kinks)[:, None, None] * (high - low))


def _clipped_normal(
    mean: Array, std: Array | float, low: Array, high: Array, rule: Quadrature, kinks: Array
) -> tuple[Array, Array]:
    """The first and the last option are the two ends, with all the mass that is clipped to them."""
    std = np.maximum(np.broadcast_to(std, mean.shape), _SMALLEST_STD)
    z_low = (low - mean) / std
    z_high = (high - mean) / std
    # The points go where the density is not negligible next to its peak between the ends.
    z_peak = np.clip(0, z_low, z_high)
    z_furthest = np.hypot(z_peak, _SPAN_A_ROOT_POINT * np.sqrt(rule.points))
    z_first = np.maximum(z_low, -z_furthest)[..., None]
    z_last = np.minimum(z_high, z_furthest)[..., None]
    meets_low_end = (z_low > -z_furthest)[..., None]
    z_kinks = np.moveaxis((kinks - mean) / std, 0, -1)
    cuts = (z_kinks - z_first) / np.maximum(z_last - z_first, _SMALLEST_STD)
    shares, weights = rule.on_unit_interval(cuts.clip(0, 1), is_crowded=meets_low_end)
    z = z_first + (z_last - z_first) * shares
    weights *= np.exp(np.minimum(z_peak[..., None] ** 2 - z**2, 0) / 2)

    below = scipy.special.ndtr(z_low)
    above = scipy.special.ndtr(-z_high)
    # From the nearer tail, which keeps the digits of a rare action.
    between = np.where(z_low > 0, scipy.special.ndtr(-z_low) - above, scipy.special.ndtr(z_high) - below)
    weights *= (between / weights.sum(axis=-1))[..., None]

    z = np.concatenate([z_first, z, z_last], axis=-1)
    actions = np.clip(mean[..., None] + std[..., None] * z, np.asarray(low)[..., None], np.asarray(high)[..., None])
    actions[..., 0] = low
    actions[..., -1] = high
    return actions, np.concatenate([below[..., None], weights, above[..., None]], axis=-1)
