"""The running totals of played episodes, and the outcome that they estimate."""

import math

import numpy as np

from cbp_baselines.scoring.sampled.accounts import Played
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array


class Tally:
    """Episodes that all count alike."""

    def __init__(self) -> None:
        self.episodes = 0
        self.batch_means: list[float] = []
        self._mean_profit = 0.0
        self._squared_deviations = 0.0
        self._total_cost = 0.0
        self._failures = 0.0

    def add(self, played: Played) -> None:
        """Pooling variances this way loses no digits."""
        profits = played.profits
        episodes = self.episodes + profits.size
        self.batch_means.append(float(profits.mean()))
        shift = self.batch_means[-1] - self._mean_profit
        within = float(profits.var()) * profits.size
        between = shift**2 * self.episodes * profits.size / episodes
        self._squared_deviations += within + between
        self._mean_profit += shift * profits.size / episodes
        self._total_cost += float(played.costs.sum())
        self._failures += float(played.failures.mean(axis=1).sum())
        self.episodes = episodes

    def outcome(self) -> Outcome:
        cost = self._total_cost / self.episodes
        variance = self._squared_deviations / (self.episodes - 1)
        standard_error = (variance / self.episodes) ** 0.5
        return Outcome(self._mean_profit + cost, cost, self._failures / self.episodes, standard_error)


class WeightedTally:
    """Episodes with importance weights. Means are divided by the total weight, which takes out most of its noise."""

    def __init__(self) -> None:
        self.episodes = 0
        self.total_weight = 0.0
        self._centre = 0.0  # Profits are summed as deviations from the first batch's median, to keep their digits.
        self._moments = np.zeros(3)  # Σ weight·deviation^k, for k = 0, 1, 2
        self._squared_weight_moments = np.zeros(3)  # The same with the weight squared
        self._total_cost = 0.0
        self._failures = 0.0

    def add(self, played: Played, weights: Array) -> None:
        if not self.episodes:
            self._centre = float(np.median(played.profits))
        powers = (played.profits - self._centre)[:, None] ** np.arange(3)
        self._moments += weights @ powers
        self._squared_weight_moments += weights**2 @ powers
        self._total_cost += float(weights @ played.costs)
        self._failures += float(weights @ played.failures.mean(axis=1))
        self.total_weight += float(weights.sum())
        self.episodes += weights.size

    def spread(self) -> float:
        """The standard deviation of a plain episode's profit."""
        return math.sqrt(self._squared_deviations(self._moments) / self.total_weight)

    def outcome(self) -> Outcome:
        profit = self._centre + self._mean_deviation()
        cost = self._total_cost / self.total_weight
        standard_error = self._squared_deviations(self._squared_weight_moments) ** 0.5 / self.total_weight
        return Outcome(profit + cost, cost, self._failures / self.total_weight, standard_error)

    def _mean_deviation(self) -> float:
        return float(self._moments[1] / self.total_weight)

    def _squared_deviations(self, moments: Array) -> float:
        """About the mean, from moments about the centre."""
        mean = self._mean_deviation()
        return max(float(moments @ [mean**2, -2 * mean, 1]), 0.0)


class RiskTally:
    """The probability of failure, as the weighted mean of the episodes' `failure_hazards`."""

    def __init__(self) -> None:
        self._moments = np.zeros(2)  # Σ weight·hazard^k, for k = 0, 1
        self._squared_weight_moments = np.zeros(3)  # The same with the weight squared, up to k = 2

    def add(self, played: Played, weights: Array) -> None:
        powers = played.failure_hazards[:, None] ** np.arange(3)
        self._moments += weights @ powers[:, :2]
        self._squared_weight_moments += weights**2 @ powers

    def estimate(self) -> tuple[float, float]:
        """The risk and its standard error."""
        total_weight, total_hazard = self._moments.tolist()
        mean = total_hazard / total_weight
        squared_deviations = max(float(self._squared_weight_moments @ [mean**2, -2 * mean, 1]), 0.0)
        return min(mean, 1.0), math.sqrt(squared_deviations) / total_weight
