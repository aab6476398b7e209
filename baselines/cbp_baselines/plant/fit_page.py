"""A fit as a table, and as a page that shows the data against it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cbp_baselines.plant.fitting import ESTIMATES, Fit, defaults_sentence
from cbp_baselines.report import plots
from cbp_baselines.report.pages import Section, render_page

_MAX_UNITS = 60
_MAX_POINTS = 3000
_MAX_RATE_BANDS = 8
_MARK_BELOW = 50  # A path of fewer readings shows each as a dot.


def estimates_table(found: Fit) -> list[list[str]]:
    table = [["parameter", "estimate", "95% interval"]]
    for name in ESTIMATES:
        value = getattr(found, name)
        interval = getattr(found, f"{name}_interval")
        value_text = "given" if value is None else f"{value:.4g}"
        interval_text = "{:.3g} to {:.3g}".format(*interval) if interval else "not estimated"
        table.append([name, value_text, interval_text])
    table.append(["failure_level", str(found.failure_level), ""])
    return table


def counts_lines(found: Fit) -> list[str]:
    """What was read, left out and found in the log, a line each."""
    time_note = f" Time is in {found.time_unit}." if found.time_unit else ""
    return [
        f"Read {found.rows_read:,} rows, and fitted {found.units:,} units.{time_note}",
        *(f"Left out {reason}: {count:,}" for reason, count in found.left_out.items()),
        *(f"Found {reason}: {count:,}" for reason, count in found.kept.items()),
    ]


def _wear_paths(rows: pd.DataFrame) -> list[pd.DataFrame]:
    """The first units' `exposure` and `wear` since their first readings, each up to its first unknown rate."""
    shown = rows["life"].isin(rows["life"].unique()[:_MAX_UNITS])
    paths = []
    for _, life in rows[shown].groupby("life"):
        path = pd.DataFrame({"exposure": life["exposure"].cumsum(skipna=False), "wear": life["wear"]}).dropna()
        if len(path):
            paths.append(path - path.iloc[0])
    return paths


def _paths_figure(found: Fit) -> Figure:
    figure, (axis,) = plots.panels()
    longest = 0.0
    for path in _wear_paths(found.rows):
        marker_size = 2 if len(path) < _MARK_BELOW else 0
        axis.plot(path["exposure"], path["wear"], color="0.45", linewidth=0.7, marker=".", markersize=marker_size)
        longest = max(longest, float(path["exposure"].max()))
    data_limits = axis.get_ylim()

    exposure = np.linspace(0, longest, 100)
    mean = found.base_rate * found.shock_size * exposure
    # The variance comes from the shocks, the unit's own speed, and the noise in two readings.
    spread = np.sqrt(found.shock_size * mean + (found.prior_cv * mean) ** 2 + 2 * found.reading_noise**2)
    axis.fill_between(
        exposure, mean - 2 * spread, mean + 2 * spread, color=plots.COLOURS[0], alpha=0.15, label="± 2 SD"
    )
    axis.plot(exposure, mean, color=plots.COLOURS[0], linewidth=2, label="fitted mean")
    axis.set(xlabel="running time, weighted by the wear curve", ylabel="wear since the first reading", ylim=data_limits)
    axis.legend(fontsize="small")
    return figure


def _speeds_by_rate(found: Fit) -> pd.DataFrame:
    """A row for each band of rates: the `output`, the `rise` in wear and the `fitted` rise, per unit of time."""
    rows = found.rows.assign(rise=found.rows.groupby("life")["wear"].diff())
    periods = rows.query("elapsed > 0").dropna(subset=["rise", "rate"])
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
    axis.plot(shown["predicted"], shown["surprise"], ".", color="0.3", markersize=3)
    axis.axhline(0, color=plots.COLOURS[0])
    axis.set(xlabel="predicted wear", ylabel="prediction error, in SDs")
    return figure


def _units_line(found: Fit) -> str:
    names = found.rows["unit"].astype(str).unique()
    line = f"Units: {', '.join(names[:_MAX_UNITS])}"
    if len(names) > _MAX_UNITS:
        line += ", …"
    return line


def render_fit(found: Fit, source: str) -> str:
    """The page as HTML. `source` names the log in its title."""
    if found.units_differ:
        verdict = "The units differ, so the scenario has an unknown base rate."
    else:
        verdict = "The log does not show that the units differ."
    warnings = [*found.warnings, *defaults_sentence(found.defaults)]
    figures = {
        "Each unit's wear against the fitted mean": _paths_figure(found),
        "The speed of wear by production rate": _speeds_figure(found),
        "Prediction errors against the wear": _errors_figure(found),
    }
    caption = f"The first figure shows up to {_MAX_UNITS} units. Prediction errors should scatter evenly around 0."
    sections = [
        Section("Estimates", table=estimates_table(found), warnings=warnings),
        Section("The data against the fit", [caption], figures=figures),
        Section("The log", [*counts_lines(found), _units_line(found)]),
    ]
    return render_page(f"Wear fitted to {source}", verdict, sections)
