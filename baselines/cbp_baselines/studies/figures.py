"""Each numerical figure of the paper, recomputed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cbp_baselines.interval.search import best_interval
from cbp_baselines.optimum import solve
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.report import plots
from cbp_baselines.report.policy_grid import PolicyGrid, policy_grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.episodes import sample_episodes
from cbp_baselines.studies import statics
from cbp_baselines.studies.instances import learning_instance
from cbp_baselines.sweeps.runner import sweep
from cbp_gym import files
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import open_scenario

_TITLES = {
    "gain": "gain over the fixed rate (%)",
    "optimal_revenue": "revenue, optimal policy",
    "fixed_revenue": "revenue, fixed rate",
    "fixed_rate": "best fixed rate",
    "fixed_failure": "failure probability, fixed rate",
    "optimal_cost": "cost, optimal policy",
    "fixed_cost": "cost, fixed rate",
    "interval_gain": "gain over the sequential interval (%)",
    "interval_ratio": "best interval / sequential interval",
    "best_revenue_rate": "revenue rate, best interval",
    "sequential_revenue_rate": "revenue rate, sequential interval",
}
_FIXED_RATE_PANELS = ["gain", "optimal_revenue", "fixed_revenue", "fixed_rate"]
# By figure: its grid and its panels.
_STATICS = {
    "statics_lifetime": ("lifetime", [*_FIXED_RATE_PANELS, "fixed_failure", "fixed_cost"]),
    "statics_powers": ("powers", [*_FIXED_RATE_PANELS, "optimal_cost", "fixed_cost"]),
    "interval_lifetime": ("lifetime", ["interval_gain", "interval_ratio"]),
    "interval_powers": ("powers", ["interval_gain", "interval_ratio", "best_revenue_rate", "sequential_revenue_rate"]),
}


def _problem(env_id: str, **arguments: Any) -> Problem:
    return open_scenario(env_id).with_arguments(arguments).problem


def _maps(env_id: str) -> dict[str, PolicyGrid]:
    problems = {f"base rate {rate}": _problem(env_id, base_rate=rate) for rate in (1, 4)}
    return {name: policy_grid(problem, solve(problem).rates, 300) for name, problem in problems.items()}


def _switching_curves() -> Figure:
    grids = _maps("CBP-BangBang-v0")
    figure = plots.policy_figure(grids)
    for axis, grid in zip(figure.axes, grids.values(), strict=False):
        first_off = (grid.rates > 0).sum(axis=0)
        axis.plot(grid.time_left, first_off, color="white", linewidth=2)
        axis.set_title(f"{axis.get_title()}: off from the white line up")
    return figure


def _path(env_id: str) -> Figure:
    problem = _problem(env_id, n_intervals=600)
    episodes = sample_episodes(AdaptedPolicy(OptimalPolicy(problem), problem), 1, seed=0)[0]
    return plots.paths_figure(problem, {"optimal": episodes[0]}, f"The optimal policy on {env_id}")


def _profit_rates() -> Figure:
    figure, axes = plots.panels(1, 2)
    problems = {"CBP-v0": _problem("CBP-v0")}
    problems["costs of 40 and 50: no best interval"] = _problem(
        "CBP-BangBang-v0", preventive_cost=40, corrective_cost=50
    )
    for axis, (title, problem) in zip(axes, problems.items(), strict=True):
        plots.draw_profit_rate(axis, best_interval(problem))
        axis.set_title(title)
    return figure


def _heat_maps(rows: pd.DataFrame, across: str, up: str, measures: list[str]) -> Figure:
    """A panel for each of `measures`, over the parameters `across` and `up`."""
    columns = 3 if len(measures) == 6 else 2
    figure, axes = plots.panels(len(measures) // columns, columns)
    for axis, measure in zip(axes, measures, strict=True):
        cells = rows.pivot(index=up, columns=across, values=measure)
        axis.imshow(cells, origin="lower", aspect="auto", cmap="Blues", alpha=0.65)
        for (line, column), value in np.ndenumerate(cells.to_numpy()):
            axis.text(column, line, f"{round(float(value), 2):.3g}", ha="center", va="center", fontsize=8)
        axis.set_xticks(range(cells.shape[1]), [f"{each:g}" for each in cells.columns])
        axis.set_yticks(range(cells.shape[0]), [f"{each:g}" for each in cells.index])
        axis.set(xlabel=across.replace("_", " "), ylabel=up.replace("_", " "), title=_TITLES[measure])
    return figure


def _robustness(rows: pd.DataFrame) -> Figure:
    figure, axes = plots.panels(1, 3)
    for axis, pair in zip(axes, statics.ROBUSTNESS_PAIRS, strict=True):
        for (wear, revenue), marker, colour in zip(pair, "so", plots.COLOURS, strict=False):
            line = rows[(rows["wear_power"] == wear) & (rows["revenue_power"] == revenue)]
            label = f"wear power {wear}, revenue power {revenue}"
            if revenue >= wear:
                label += " (bang-bang)"
            axis.plot(line["prior_cv"], line["regret"], marker=marker, color=colour, label=label)
        axis.set(xlabel="prior cv", ylabel="regret with no re-optimisation (%)")
        axis.margins(y=0.2)
        axis.legend(fontsize="x-small", loc="upper left")
    return figure


def _figures(tables: dict[str, pd.DataFrame]) -> Iterator[tuple[str, Figure]]:
    yield "policy_maps", plots.policy_figure(_maps("CBP-v0"))
    yield "sample_path", _path("CBP-v0")
    yield "switching_curves", _switching_curves()
    yield "profit_rates", _profit_rates()
    for name, (grid, measures) in _STATICS.items():
        across, up = statics.GRIDS[grid]
        yield name, _heat_maps(tables[grid], across, up, measures)
    yield "robustness", _robustness(tables["robustness"])
    yield "two_machines", _path("CBP-Fleet-v0")
    yield "two_unlike_machines", _path("CBP-FleetAsym-v0")


def run_figures(out: Path, jobs: int = 1, scheduler: str | None = None) -> dict[str, Any]:
    """Write each figure to `out` as a PNG file, and keep the sweeps behind them in its folders."""
    robustness = [
        statics.BASE_CASE | {"wear_power": wear, "revenue_power": revenue, "prior_cv": cv, "reoptimizations": 0}
        for pair in statics.ROBUSTNESS_PAIRS
        for wear, revenue in pair
        for cv in statics.ROBUSTNESS_CVS
    ]
    sweeps: dict[str, Any] = {name: (statics.statics_instance, grid) for name, grid in statics.GRIDS.items()}
    sweeps["robustness"] = (learning_instance, robustness)
    tables = {
        name: sweep(function, grid, out=out / name, jobs=jobs, scheduler=scheduler)
        for name, (function, grid) in sweeps.items()
    }
    for name, table in tables.items():
        if "failure" in table:
            raise InputError(f"Instances failed, and {out / name / 'results.csv'} holds the reasons. Run it again.")
    written = []
    for name, figure in _figures(tables):
        written.append(out / f"{name}.png")
        files.write_file(written[-1], plots.to_png(figure, dpi=110))
    return {"study": "figures", "instances": sum(map(len, tables.values())), "figures": written}
