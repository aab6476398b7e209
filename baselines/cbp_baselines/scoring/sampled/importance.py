"""Importance sampling: reach the worn levels on purpose, and weigh the episodes back to their true probabilities.

An importance episode speeds one machine up by a factor θ from a ladder. Against the truth, a path on which that machine
takes N shocks under a total intensity H is then θ^N·exp(−(θ − 1)·H) times as likely. Under a prior, the base rate is
also drawn from the posterior that the rung's shocks would leave. Each episode, plain or not, is weighed by its true
probability over that in the whole mixture (the balance heuristic), so no weight is above 1/(the plain share).

With a gauge, a third of them are sped up, a third have one stray reading that is drawn evenly, and a third have both.
"""

import math
from dataclasses import replace

import numpy as np

from cbp_baselines.scoring.policy.seeds import FIRST_IMPORTANCE_EPISODE, EpisodeSeeds
from cbp_baselines.scoring.sampled.accounts import Played
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_RUNGS = 12
# The top rung aims at this many times the shocks that fail a machine, since most policies slow down as it wears.
_TOP_SHOCKS = 6
_NARROWEST_PRIOR = 1e6  # From this shape on, a prior is as good as a known rate.
_LARGEST_EXPONENT = 600.0
_NEVER = -1  # A decision time that does not come


class ImportanceSampler:
    """The proposals for one policy.

    Args:
        problem: What it plays.
        pilot: Plain episodes, which show how fast it wears each machine.
        importance_share: The share of all episodes that are sped up.
    """

    def __init__(self, problem: Problem, pilot: Played, importance_share: float) -> None:
        self._problem = problem
        self._importance_share = importance_share
        usual_shocks = pilot.hazards.mean(axis=0).clip(1e-12, problem.shocks_to_failure)[:, None]
        aimed_shocks = _ladder(usual_shocks, _TOP_SHOCKS * problem.shocks_to_failure)
        self._speed_ups = np.minimum(aimed_shocks / usual_shocks, problem.largest_speed_up)  # Shape (machines, rungs)
        self._prior = problem.prior if problem.prior and problem.prior.shape < _NARROWEST_PRIOR else None
        if self._prior:
            self._draw_shapes = self._prior.shape + aimed_shocks[0].clip(max=problem.shocks_to_failure)
            self._draw_rate = self._prior.rate + usual_shocks.item() / self._prior.mean
            # The larger draw does part of the speeding up.
            self._speed_ups *= self._prior.mean * self._draw_rate / self._draw_shapes

    def seeds(self, seed: int, first: int, rows: int) -> EpisodeSeeds:
        random = np.random.default_rng([seed, first])
        machines = random.integers(self._problem.machines, size=rows)
        rungs = random.integers(_RUNGS, size=rows)
        speed_ups = np.ones((rows, self._problem.machines))
        speed_ups[np.arange(rows), machines] = self._speed_ups[machines, rungs]
        drawn_rates = random.gamma(self._draw_shapes[rungs]) / self._draw_rate if self._prior else None
        seeds = EpisodeSeeds(seed, FIRST_IMPORTANCE_EPISODE + first, rows, speed_ups, drawn_rates)
        return self._with_stray_readings(seeds, random) if self._problem.gauge else seeds

    def _with_stray_readings(self, seeds: EpisodeSeeds, random: np.random.Generator) -> EpisodeSeeds:
        assert seeds.speed_ups is not None
        thirds = random.integers(3, size=seeds.rows)
        decisions = np.where(thirds == 0, _NEVER, 1 + random.integers(self._problem.n_intervals, size=seeds.rows))
        readings = random.integers(self._problem.gauge.failure_level, size=seeds.rows)
        speed_ups = np.where(thirds[:, None] == 1, 1.0, seeds.speed_ups)
        return replace(seeds, speed_ups=speed_ups, stray_readings=np.column_stack([decisions, readings]))

    def weights(self, played: Played) -> Array:
        """Shape (rows,), for episodes from new machines. Over the whole mixture their mean is 1."""
        shocks = played.shocks[..., None]
        log_ratios = shocks * np.log(self._speed_ups) - (self._speed_ups - 1) * played.hazards[..., None]
        if self._prior:
            drawn = played.base_rates[:, None, None]
            log_ratios += _log_gamma_density(drawn, self._draw_shapes, self._draw_rate)
            log_ratios -= _log_gamma_density(drawn, np.array([self._prior.shape]), self._prior.rate)
        likelihood_ratios = np.exp(log_ratios.clip(max=_LARGEST_EXPONENT)).mean(axis=(1, 2))
        if self._problem.gauge:
            likelihood_ratios = (likelihood_ratios + played.stray_ratios + likelihood_ratios * played.stray_ratios) / 3
        return np.asarray(1 / (1 - self._importance_share + self._importance_share * likelihood_ratios))


def _ladder(usual_shocks: Array, top_shocks: float) -> Array:
    """The mean shocks of each rung, shape (machines, rungs), from the usual ones, shape (machines, 1).

    The root of a Poisson count has a standard deviation of 1/2. The first rung is at most that far above the usual.
    """
    bottom = np.sqrt(usual_shocks)
    span = math.sqrt(top_shocks) - bottom
    crowding = np.maximum(np.log(2 * span) / math.log(_RUNGS), 1)
    return np.asarray((bottom + span * (np.arange(1, _RUNGS + 1) / _RUNGS) ** crowding) ** 2)


def _log_gamma_density(points: Array, shapes: Array, rate: float) -> Array:
    log_norms = shapes * math.log(rate) - [math.lgamma(shape) for shape in shapes]
    return np.asarray(log_norms + (shapes - 1) * np.log(points.clip(1e-300)) - rate * points)
