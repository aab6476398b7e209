"""From each unit's earlier readings, predict when it reached the limit, or where it ended."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cbp_baselines.plant.fitting.own_lives import up_to_limit
from cbp_baselines.plant.fitting.result import Fit
from cbp_baselines.plant.lifetimes import BAND, Lifetimes
from cbp_gym.arrays import Array

_LEAST_SURVIVAL = 1e-12


def unbroken_runs(found: Fit, share: float) -> pd.DataFrame:
    """A row for each run of a unit's readings that no repair or unknown rate breaks, up to the unit's failure.

    Args:
        found: The fit.
        share: A run's middle is its first reading past this share of its way to the limit, or of the usual run.

    Returns:
        Its `life`, and whether it `failed`. Then the `time`, the `exposure` so far, the `steady_wear` and the `reading`
        at its first reading, its middle one and its end, as `first_time` and so on. A failed run ends at the limit.
    """
    rows = found.rows.assign(exposure=found.rows["exposure"].fillna(0).groupby(found.rows["life"]).cumsum())
    readings = rows.dropna(subset="steady_wear")
    readings = up_to_limit(readings.assign(wear=readings["steady_wear"]), found.scale.span, readings["life"])
    run = readings["surprise"].isna().cumsum()
    points = readings[["time", "exposure", "steady_wear", "reading"]]
    first = points.groupby(run).transform("first")
    is_last = ~run.duplicated(keep="last")
    ends = (points - points.groupby(run).diff().mul(readings["overshoot"], axis=0).fillna(0.0))[is_last]

    # The middle must not depend on how the unit goes on, or the later readings would be no fair test.
    exposure = points["exposure"] - first["exposure"]
    is_past = points["steady_wear"] - first["steady_wear"] >= share * (found.scale.span - first["steady_wear"])
    is_past |= exposure >= share * exposure[is_last & (exposure > 0)].median()
    middles = points[is_past & ~is_last].groupby(run).first()

    firsts = points.groupby(run).first()
    runs = pd.concat(
        [
            readings[["life", "failed"]].groupby(run).last(),
            firsts.add_prefix("first_"),
            middles.combine_first(firsts).add_prefix("middle_"),
            ends.groupby(run).first().add_prefix("end_"),
        ],
        axis=1,
    )
    return runs[runs["end_exposure"] > runs["first_exposure"]]


def expected_failures(found: Fit, runs: pd.DataFrame, lifetimes: Lifetimes) -> float:
    """The sum of the runs' cumulative hazards. Under a true model that is the number of failures, on average."""
    shocks_left = (found.scale.span - runs["first_steady_wear"].clip(lower=0)) / found.shock_size
    survival = lifetimes.survival(shocks_left.clip(lower=1), runs["end_exposure"] - runs["first_exposure"])
    return float(-np.log(survival.clip(_LEAST_SURVIVAL)).sum())


def backtest(found: Fit, runs: pd.DataFrame, rates: pd.Series) -> pd.DataFrame:
    """Predict the end of each unit's last run from its middle, as advice from its log would have.

    Args:
        found: The fit, with its `uncertainty`.
        runs: Its `unbroken_runs`.
        rates: Each life's mean production rate.

    Returns:
        A row a life: the `time` of the prediction; the `rise` in steady wear after that, and the `expected_rise`; the
        `band` of times at the limit for a unit that failed, and else of last readings; whether it lay `inside`; and
        whether it was `worse` than the whole band.
    """
    runs = runs[runs["end_exposure"] > runs["middle_exposure"]].groupby("life").last()
    size = found.level_size
    learns = float(found.units_differ)  # A scenario with a known rate takes no unit's own speed into account.
    lifetimes = found.uncertainty.of_speed(
        found.base_rate * found.shock_size / size,
        learns * found.prior_cv,
        shocks=learns * (runs["middle_steady_wear"] - runs["first_steady_wear"]).clip(lower=0) / size,
        exposure=learns * (runs["middle_exposure"] - runs["first_exposure"]),
    ).widened(found.uncertainty.lasting_variance(rates[runs.index].fillna(0)))

    exposure = (runs["end_exposure"] - runs["middle_exposure"]).to_numpy()
    rise = (runs["end_steady_wear"] - runs["middle_steady_wear"]).to_numpy()
    expected_rise = lifetimes.base_rate * size * exposure
    noise_variance = sum(
        found.scale.steady_noise(runs[f"{at}_reading"], found.reading_noise) ** 2 for at in ("middle", "end")
    )

    # Shape (BAND, lives). Time after a unit's end counts at the unit's own mean rate since the middle.
    shares = np.array(BAND)[:, None]
    shocks_left = (rise / size).clip(1)
    exposures = lifetimes.widened((noise_variance / (size * shocks_left) ** 2).clip(max=1)).quantiles(
        shocks_left, shares
    )
    times = runs["middle_time"].to_numpy() + exposures / exposure * (runs["end_time"] - runs["middle_time"]).to_numpy()
    spread = np.sqrt(expected_rise * size + expected_rise**2 * lifetimes.cv_squared + noise_variance)
    rises = expected_rise + special.ndtri(shares) * spread
    readings = found.scale.readings(runs["middle_steady_wear"].to_numpy() + rises)

    failed = runs["failed"].to_numpy()
    return pd.DataFrame(
        {
            "time": runs["middle_time"],
            "rise": rise,
            "expected_rise": expected_rise,
            "band": list(np.where(failed, times, readings).T),
            "inside": np.where(failed, _holds(exposures, exposure), _holds(rises, rise)),
            "worse": np.where(failed, exposure < exposures[0], rise > rises[-1]),
        }
    )


def listed_lives(seen: pd.DataFrame, tested: pd.DataFrame) -> list[dict[str, Any]]:
    """A `Fit`'s `lives`, from its `own_lives` and its `backtest`."""
    lives = []
    for life in seen.join(tested).itertuples():
        is_tested = isinstance(life.band, np.ndarray)
        lives.append(
            {
                "unit": str(life.unit),
                "rate": life.rate if np.isfinite(life.rate) else None,
                **{name: getattr(life, name) for name in ("failed", "age", "last_reading", "is_whole")},
                "predicted_at": life.time - life.born if is_tested else None,
                "predicted_life": (life.band - life.born).tolist() if is_tested and life.failed else None,
                "predicted_reading": life.band.tolist() if is_tested and not life.failed else None,
            }
        )
    return lives


def _holds(band: Array, values: Array) -> Array:
    return np.asarray((band[0] <= values) & (values <= band[-1]))
