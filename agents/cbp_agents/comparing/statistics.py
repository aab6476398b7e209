"""The aggregates of Agarwal and others (2021), which rliable computes too. Each takes an array of skills an id."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cbp_gym.arrays import Array

_RESAMPLES = 5000


def with_broken_caps_charged(runs: pd.DataFrame) -> pd.DataFrame:
    """A run that breaks a cap on risk counts with a skill of at most 0, whatever it earns."""
    if "feasible" not in runs:
        return runs
    return runs.assign(skill=runs["skill"].mask(runs["feasible"].eq(False) & (runs["skill"] > 0), 0.0))


def interquartile_mean(by_id: Sequence[Array]) -> dict[str, float]:
    """Over all runs, with each id weighing the same, and a 95% interval from resampling seeds within each id.

    With one run an id there is nothing to resample, and the interval is NaN.
    """
    counts = {len(skills) for skills in by_id}

    def mean_of(samples: Sequence[Array]) -> Any:
        pooled = np.concatenate(samples, axis=-1)
        if len(counts) == 1:
            runs = pooled.shape[-1]
            return np.sort(pooled)[..., runs // 4 : runs - runs // 4].mean(axis=-1)
        weights = np.concatenate([np.full(len(skills), 1 / (len(skills) * len(by_id))) for skills in by_id])
        return _weighted_middle_half(pooled, weights)

    random = np.random.default_rng(0)
    resampled = [random.choice(skills, (_RESAMPLES, len(skills))) for skills in by_id]
    low, high = np.percentile(mean_of(resampled), [2.5, 97.5]) if counts != {1} else (np.nan, np.nan)
    return {"interquartile_mean": float(mean_of(by_id)), "low": float(low), "high": float(high)}


def _weighted_middle_half(values: Array, weights: Array) -> Array:
    """The mean between the quartiles, along the last axis. `weights` sum to 1, and a quartile may split one."""
    order = np.argsort(values, axis=-1)
    shares_up_to = weights[order].cumsum(axis=-1).clip(0.25, 0.75)
    shares = 2 * np.diff(shares_up_to, prepend=0.25, axis=-1)
    return np.asarray((shares * np.take_along_axis(values, order, axis=-1)).sum(axis=-1))


def probability_of_improvement(by_id: Sequence[Array], others_by_id: Sequence[Array]) -> float:
    """The probability that a run beats one of the other learner's on its id, with a tie as half. NaN with no ids."""
    probabilities = [
        (1 + np.sign(skills[:, None] - others)).mean() / 2 for skills, others in zip(by_id, others_by_id, strict=True)
    ]
    return float(np.mean(probabilities)) if probabilities else np.nan
