"""Random numbers as a pure function of (seed, episode, stream, counter), so actions never shift them."""

import math
from typing import Any

import numpy as np

from cbp_gym.dynamics.compiler import compiled, inlined

# Streams from 0 up belong to the machines, and count their shocks.
START_STREAM = -1
_BASE_RATE_STREAM = -2
CONTEXT_STREAM = -3
EVENT_STREAM = -4
READING_STREAM = -5
TARGET_STREAMS = -(2**20)  # Added to the stream of a declared system's jump, it gives the one that draws its target.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def episode_key(seed: int, episode: int) -> Any:
    """The `np.int64` from which all of an episode's draws follow."""
    mixed_seed = _mix(np.uint64(seed) + _GOLDEN)
    return np.int64(_mix(mixed_seed + np.uint64(episode) * _GOLDEN))


@inlined
def draw_uniform(key: int, stream: int, counter: int) -> float:
    """A draw strictly between 0 and 1."""
    position = np.uint64(np.int64((stream << 32) + counter + 1))  # Python's own negative numbers do not wrap.
    bits = _mix(np.uint64(key) + position * _GOLDEN)
    top_52_bits = np.int64(bits >> np.uint64(12))
    return (float(top_52_bits) + 0.5) * 2.0**-52


@inlined
def draw_exponential(key: int, stream: int, counter: int) -> float:
    return -math.log(draw_uniform(key, stream, counter))


@inlined
def draw_normal(key: int, stream: int, counter: int) -> float:
    """By the Box–Muller transform, which uses up `counter` and the next."""
    angle = 2 * math.pi * draw_uniform(key, stream, counter)
    return math.sqrt(2 * draw_exponential(key, stream, counter + 1)) * math.cos(angle)


@compiled
def draw_gamma(key: int, shape: float) -> float:
    """A Gamma(shape, 1) draw, by Marsaglia and Tsang's rejection method, whose symbols `d` and `v` are."""
    shrinkage = 1.0
    if shape < 1:
        # Gamma(a) is Gamma(a + 1) times U^(1/a).
        shrinkage = draw_uniform(key, _BASE_RATE_STREAM, 0) ** (1 / shape)
        shape = shape + 1
    d = shape - 1 / 3
    counter = 1
    while True:
        normal = draw_normal(key, _BASE_RATE_STREAM, counter)
        w = normal / math.sqrt(9 * d)
        if w > -1:
            # log v − v + 1 with v = (1 + w)³, written so that a huge shape keeps its digits.
            excess = 3 * math.log1p(w) - w * (3 + w * (3 + w))
            log_uniform = -draw_exponential(key, _BASE_RATE_STREAM, counter + 2)
            if log_uniform < normal * normal / 2 + d * excess:
                return float(shrinkage * d * (1 + w) ** 3)
        counter += 3
