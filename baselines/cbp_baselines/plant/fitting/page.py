"""A fit as a page that shows the data against it."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cbp_baselines.plant.fitting.pipeline import defaults_sentence
from cbp_baselines.plant.fitting.result import Fit
from cbp_baselines.plant.fitting.text import (
    check_lines,
    counts_lines,
    estimates_table,
    lives_table,
    units_captions,
    units_table,
)
from cbp_baselines.plant.lifetimes import Lifetimes
from cbp_baselines.report import plots
from cbp_baselines.report.pages import Section, render_page

_MAX_UNITS = 60  # In the figure
_MAX_LISTED = 500
_MAX_POINTS = 3000
_MAX_RATE_BANDS = 8
_MARK_BELOW = 50  # A path of fewer readings shows each as a dot.


def _wear_paths(found: Fit) -> list[pd.DataFrame]:
    """Some units' `reading` by `age`, each up to its first unknown rate or repair.

    Age is running time at the usual rate. A unit first read when worn starts where the mean unit has that wear.
    """
    rows = found.rows
    lives = rows["life"].unique()
    shown = rows["life"].isin(lives[:: math.ceil(lives.size / _MAX_UNITS)])
    paths = []
    for _, life in rows[shown].groupby("life"):
        exposure = life["exposure"].mask(life["repaired"]).cumsum(skipna=False)
        path = life.assign(exposure=exposure).dropna(subset=["exposure", "steady_wear"])
        if len(path):
            first = path.iloc[0]
            earlier = max(first["steady_wear"], 0) / (found.base_rate * found.shock_size)
            paths.append(path.assign(age=(path["exposure"] - first["exposure"] + earlier) / _usual_wear(found)))
    return paths


def _usual_wear(found: Fit) -> float:
    """The exposure of a unit of time at the usual rate."""
    running = found.rows.query("exposure > 0")
    return math.exp(np.log(running["exposure"] / running["elapsed"]).mean())


def _paths_figure(found: Fit) -> Figure:
    figure, (axis,) = plots.panels()
    longest = 0.0
    for path in _wear_paths(found):
        marker_size = 2 if len(path) < _MARK_BELOW else 0
        axis.plot(path["age"], path["reading"], color="0.45", linewidth=0.6, marker=".", markersize=marker_size)
        longest = max(longest, float(path["age"].max()))
    axis.axhline(found.failure_at, color=plots.COLOURS[1], linestyle="--", label="limit")
    data_limits = axis.get_ylim()

    # The band is where lives end, were the limit at each of these wears.
    scale = found.scale
    steady = np.linspace(0, max(scale.span, found.rows["steady_wear"].max()), 200)[1:]
    lifetimes = Lifetimes(found.base_rate * _usual_wear(found), found.prior_cv**2)
    early, median, late = lifetimes.quantiles(steady[:, None] / found.shock_size).T
    readings = scale.readings(steady)
    axis.fill_betweenx(
        readings, early, late, color=plots.COLOURS[0], alpha=0.25, label="predicted, 10% to 90%", zorder=3
    )
    axis.plot(median, readings, color=plots.COLOURS[0], linewidth=2, label="predicted median", zorder=3)
    axis.set(xlabel=f"running time at rate {found.usual_rate:.3g}", ylabel="reading", ylim=data_limits)
    axis.set_xlim(0, 1.05 * max(longest, min(found.life_quantiles[1], 3 * longest)) or None)
    axis.legend(fontsize="small")
    return figure


def _speeds_by_rate(found: Fit) -> pd.DataFrame:
    """A row for each band of rates: the `output`, the `rise` in steady wear and the `fitted` rise, per unit of time."""
    rows = found.rows.assign(rise=found.rows.groupby("life")["steady_wear"].diff())
    periods = rows[~rows["repaired"]].query("elapsed > 0").dropna(subset=["rise", "rate"])
    periods = periods.assign(
        fitted=found.base_rate * found.shock_size * periods["exposure"],
        output=periods["rate"] * periods["elapsed"],
    )
    bands = periods["rate"]
    if bands.nunique() > _MAX_RATE_BANDS:
        bands = pd.qcut(bands, _MAX_RATE_BANDS, duplicates="drop")
    sums = periods.groupby(bands, observed=True)[["output", "rise", "fitted", "elapsed"]].sum()
    return sums.div(sums["elapsed"], axis=0)


def _speeds_figure(found: Fit) -> Figure:
    figure, (axis,) = plots.panels()
    speeds = _speeds_by_rate(found)
    rates = speeds["output"]
    axis.plot(rates, speeds["fitted"], color=plots.COLOURS[0], marker="_", label="fitted, for the mean unit")
    axis.plot(rates, speeds["rise"], "o", color="0.3", label="seen, all units pooled")
    _, top = axis.get_ylim()
    axis.set(xlabel="production rate", ylabel="wear per unit of time", xlim=(0, None), ylim=(0, 1.2 * top))
    axis.legend(fontsize="small")
    return figure


def _errors_figure(found: Fit) -> Figure:
    figure, (axis,) = plots.panels()
    readings = found.rows.dropna(subset="surprise")
    stride = len(readings) // _MAX_POINTS + 1
    shown = readings.iloc[::stride]
    axis.plot(
        found.new_at + found.scale.direction * shown["predicted"], shown["surprise"], ".", color="0.3", markersize=3
    )
    axis.axhline(0, color=plots.COLOURS[0])
    axis.set(xlabel="predicted reading", ylabel="prediction error, in SDs")
    return figure


def render_fit(found: Fit, source: str) -> str:
    """The page as HTML. `source` names the log in its title."""
    warnings = [*found.warnings, *defaults_sentence(found.defaults)]
    if not found.trusted:
        lead = warnings.pop(0)
    elif found.units_differ:
        lead = "The units differ, so the scenario has an unknown base rate."
    else:
        lead = "The log does not show that the units differ."
    figures = {"Each unit's readings against the predicted band and the limit": _paths_figure(found)}
    if found.rates_seen[0] < found.rates_seen[1]:
        figures["The speed of wear by production rate"] = _speeds_figure(found)
    figures["Prediction errors against the wear"] = _errors_figure(found)
    caption = f"The first figure shows up to {_MAX_UNITS} units. Prediction errors should scatter evenly around 0."
    sections = [
        Section("Predicted against seen", check_lines(found), table=lives_table(found), warnings=warnings),
        Section("The data against the fit", [caption], figures=figures),
        Section("Each unit", units_captions(found, _MAX_LISTED), table=units_table(found, _MAX_LISTED)),
        Section("Estimates", table=estimates_table(found)),
        Section("The log", counts_lines(found)),
    ]
    return render_page(f"Wear fitted to {source}", lead, sections, lead_warns=not found.trusted)
