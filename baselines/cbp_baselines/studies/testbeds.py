"""The paper's three full factorial studies, and their tables by parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_baselines.report.tables import write_csv
from cbp_baselines.studies import instances, published
from cbp_baselines.sweeps.runner import sweep
from cbp_gym import files
from cbp_gym.errors import InputError

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Study:
    """A full factorial study of the paper.

    Attributes:
        instance: Computes the results of one instance from its arguments.
        grid: The settings that match the paper's tables.
        printed: The inputs that the paper prints, where they differ from `grid`.
        inferred: That difference, in words.
        measure: The column of results that the table summarizes.
        spread: The statistic that the paper gives beside the measure's mean: "sd" or "max".
        profit: The column of results whose mean the paper gives as the profit.
        paper: The paper's own table.
    """

    instance: Callable[..., Any]
    grid: dict[str, list[Any]]
    printed: dict[str, list[Any]]
    inferred: str
    measure: str
    spread: str
    profit: str
    paper: published.Published


_POWERS = [0.5, 0.75, 1, 4 / 3, 2]
_ROUNDED_POWERS = [0.5, 0.75, 1, 1.33, 2]
_PRINTED_POWERS = {"wear_power": _ROUNDED_POWERS, "revenue_power": _ROUNDED_POWERS}
_MACHINES: dict[str, list[Any]] = {
    "base_rate": [0.5, 0.75, 1, 1.25, 1.5],
    "preventive_cost": [1, 2, 3],
    "failure_level": [10, 12, 14, 18, 20],
    "wear_power": _POWERS,
    "revenue_power": _POWERS,
}
STUDIES = {
    "static": Study(
        instances.static_instance,
        grid={**_MACHINES, "horizon": [10, 20], "max_rate": [3]},
        printed={**_PRINTED_POWERS, "max_rate": [2]},
        inferred="a maximum rate of 3, and 4/3 for the power printed as 1.33",
        measure="gain",
        spread="sd",
        profit="profit",
        paper=published.STATIC,
    ),
    "interval": Study(
        instances.interval_instance,
        grid={**_MACHINES, "max_rate": [2]},
        printed=_PRINTED_POWERS,
        inferred="4/3 for the power printed as 1.33",
        measure="gain",
        spread="sd",
        profit="profit_rate",
        paper=published.INTERVAL,
    ),
    "learning": Study(
        instances.learning_instance,
        # The last two share one table of known-rate optima, so they vary fastest.
        grid={
            "preventive_cost": [1, 3],
            "horizon": [10, 15, 20],
            "failure_level": [10, 12, 14, 18, 20],
            "wear_power": [0.5, 1, 2],
            "revenue_power": [0.5, 1, 2],
            "max_rate": [1],
            "prior_cv": [0.5**0.5, 1, 2**0.5],
            "reoptimizations": [1, 2, 4, 6, 8],
        },
        printed={"failure_level": [10, 12, 15, 18, 20], "max_rate": [2]},
        inferred="a maximum rate of 1, and 14 for the failure level printed as 15",
        measure="regret",
        spread="max",
        profit="oracle_profit",
        paper=published.LEARNING,
    ),
}


def _statistics(study: Study, rows: pd.DataFrame) -> dict[str, float]:
    measured = rows[study.measure]
    return {
        "instances": int(measured.count()),
        "mean": measured.mean(),
        "median": measured.median(),
        "sd": measured.std(),
        "max": measured.max(),
        "mean_profit": rows[study.profit].mean(),
    }


def by_parameter(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """The appendix's table, with the paper's figures beside ours: a line for each value of each parameter."""
    lines = []
    for parameter, paper_rows in study.paper.items():
        groups = [(None, rows)] if parameter == "all" else rows.groupby(parameter)
        for (value, group), paper in zip(groups, paper_rows, strict=True):
            ours = _statistics(study, group)
            lines.append(
                {
                    "parameter": parameter,
                    "value": value,
                    "mean": ours["mean"],
                    "paper_mean": paper.mean,
                    "median": ours["median"],
                    study.spread: ours[study.spread],
                    f"paper_{study.spread}": paper.spread,
                    "mean_profit": ours["mean_profit"],
                    "paper_mean_profit": paper.mean_profit,
                }
            )
    return pd.DataFrame(lines)


def run_study(
    name: str, out: Path, as_printed: bool = False, jobs: int = 1, scheduler: str | None = None
) -> dict[str, Any]:
    """Run or resume a study in `out`, write `table.csv` and `summary.json` there, and return the summary."""
    study = STUDIES[name]
    if as_printed:
        grid = {**study.grid, **study.printed}
        settings = "as printed in the paper"
    else:
        grid = study.grid
        settings = f"inferred from the paper's tables: {study.inferred}"
    rows = sweep(study.instance, grid, out=out, jobs=jobs, scheduler=scheduler)
    if study.measure not in rows:
        raise InputError(f"Every instance failed. {out / 'results.csv'} holds the reasons.")
    table = by_parameter(study, rows)
    summary = {
        "format_version": FORMAT_VERSION,
        "study": name,
        "measure": study.measure,
        "settings": settings,
        **_statistics(study, rows),
        "failures": int(rows[study.measure].isna().sum()),
    }
    if "regret_error" in rows:
        summary["max_standard_error"] = rows["regret_error"].max()
    write_csv(out / "table.csv", table, digits=6)
    files.write_file(out / "summary.json", files.to_json(summary))
    return {**summary, "table": table.to_dict("records")}
