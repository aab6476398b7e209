"""A fit as a table, and as a page that shows the data against it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cbp_baselines.plant.fitting import ESTIMATES, Fit, defaults_sentence
from cbp_baselines.report import plots
from cbp_baselines.report.pages import Section, render_page

_MOST_UNITS = 60
_MOST_POINTS = 3000


def estimates_table(found: Fit) -> list[list[str]]:
    table = [["parameter", "estimate", "95% interval"]]
    for name in ESTIMATES:
        value, ends = getattr(found, name), getattr(found, f"{name}_interval")
        table.append(
            [
                name,
                "given" if value is None else f"{value:.4g}",
                f"{ends[0]:.3g} to {ends[1]:.3g}" if ends else "not estimated",
            ]
        )
    return [*table, ["failure_level", str(found.failure_level), ""]]


def counts_lines(found: Fit) -> list[str]:
    times = f" Time is in {found.time_unit}." if found.time_unit else ""
    return [
        f"Read {found.rows_read:,} rows, and fitted {found.units:,} units.{times}",
        *(f"Left out {reason}: {count:,}" for reason, count in found.left_out.items()),
        *(f"Found {reason}: {count:,}" for reason, count in found.kept.items()),
    ]


def _paths(found: Fit) -> Figure:
    figure, (axis,) = plots.panels()
    rows, reach = found.rows, 0.0
    for _, life in rows[rows["life"].isin(rows["life"].unique()[:_MOST_UNITS])].groupby("life"):
        known = life.assign(exposure=life["exposure"].cumsum(skipna=False)).dropna(subset=["wear", "exposure"])
        if len(known):
            exposure, wear = (known[name] - known[name].iloc[0] for name in ("exposure", "wear"))
            axis.plot(exposure, wear, color="0.45", linewidth=0.7, marker=".", markersize=2 * (len(known) < 50))
            reach = max(reach, float(exposure.max()))
    limits, exposure = axis.get_ylim(), np.linspace(0, reach, 100)
    mean = found.base_rate * found.shock_size * exposure
    spread = np.sqrt(found.shock_size * mean + (found.prior_cv * mean) ** 2 + 2 * found.reading_noise**2)
    axis.fill_between(
        exposure, mean - 2 * spread, mean + 2 * spread, color=plots.COLOURS[0], alpha=0.15, label="± 2 SD"
    )
    axis.plot(exposure, mean, color=plots.COLOURS[0], linewidth=2, label="fitted mean")
    axis.set(xlabel="running time, weighted by the wear curve", ylabel="wear since the first reading", ylim=limits)
    axis.legend(fontsize="small")
    return figure


def _speeds(found: Fit) -> Figure:
    figure, (axis,) = plots.panels()
    rows = (
        found.rows.assign(rise=found.rows.groupby("life")["wear"].diff())
        .query("elapsed > 0")
        .dropna(subset=["rise", "rate"])
    )
    rows = rows.assign(
        fitted=found.base_rate * found.shock_size * rows["exposure"], output=rows["rate"] * rows["elapsed"]
    )
    bands = rows["rate"] if rows["rate"].nunique() <= 8 else pd.qcut(rows["rate"], 8, duplicates="drop")
    sums = rows.groupby(bands, observed=True)[["output", "rise", "fitted", "elapsed"]].sum()
    means = sums.div(sums["elapsed"], axis=0)
    axis.plot(means["output"], means["fitted"], color=plots.COLOURS[0], marker="_", label="fitted, for the mean unit")
    axis.plot(means["output"], means["rise"], "o", color="0.3", label="seen, all units pooled")
    axis.set(
        xlabel="production rate", ylabel="wear per unit of time", xlim=(0, None), ylim=(0, 1.2 * axis.get_ylim()[1])
    )
    axis.legend(fontsize="small")
    return figure


def _surprises(found: Fit) -> Figure:
    figure, (axis,) = plots.panels()
    rows = found.rows.dropna(subset="surprise")
    rows = rows.iloc[:: len(rows) // _MOST_POINTS + 1]
    axis.plot(rows["predicted"], rows["surprise"], ".", color="0.3", markersize=3)
    axis.axhline(0, color=plots.COLOURS[0])
    axis.set(xlabel="predicted wear", ylabel="prediction error, in SDs")
    return figure


def render_fit(found: Fit, source: str) -> str:
    verdict = (
        "The units differ, so the scenario has an unknown base rate."
        if found.units_differ
        else "The log does not show that the units differ."
    )
    shown = found.rows["unit"].astype(str).unique()
    figures = {
        "Each unit's wear against the fitted mean": _paths(found),
        "The speed of wear by production rate": _speeds(found),
        "Prediction errors against the wear": _surprises(found),
    }
    text = f"The first figure shows up to {_MOST_UNITS} units. Prediction errors should scatter evenly around 0."
    sections = [
        Section(
            "Estimates", table=estimates_table(found), warnings=[*found.warnings, *defaults_sentence(found.defaults)]
        ),
        Section("The data against the fit", [text], figures=figures),
        Section(
            "The log",
            [*counts_lines(found), f"Units: {', '.join(shown[:_MOST_UNITS])}{', …' * (len(shown) > _MOST_UNITS)}"],
        ),
    ]
    return render_page(f"Wear fitted to {source}", verdict, sections)
