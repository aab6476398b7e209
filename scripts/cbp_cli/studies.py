"""`cbp study` and `leaderboard`."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from cbp_cli.folders import out_folder
from cbp_cli.options import Jobs, Json, Out, Scheduler
from cbp_cli.output import Output, Table

_LEADERBOARD_COLUMNS = (
    "id",
    "learner",
    "settings",
    "gap_median",
    "gap_min",
    "gap_max",
    "skill_median",
    "optimum_is_bound",
    "feasible",
    "scored_on",
    "cpu_seconds",
    "failures",
)


def _cell(value: Any, float_format: str) -> str:
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    return "" if math.isnan(value) else format(value, float_format)


def _table(records: list[dict[str, Any]], float_format: str) -> Table:
    header = [name.replace("_", " ") for name in records[0]]
    table = [header]
    for record in records:
        table.append([_cell(value, float_format) for value in record.values()])
    return table


def study(
    name: Annotated[str, Argument(metavar="NAME", help="static, interval, learning or figures.")],
    as_printed: Annotated[
        bool, Option("--as-printed", help="Use the paper's printed inputs, not those that match its tables.")
    ] = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    out: Out = None,
    as_json: Json = False,
) -> Output:
    """Recompute one of the paper's studies, or its figures. The same command resumes."""
    from cbp_baselines.studies.testbeds import STUDIES, run_study
    from cbp_gym.errors import InputError, unknown_name

    known = [*STUDIES, "figures"]
    if name not in known:
        raise unknown_name("study", name, known)
    if out is None:
        suffix = "-as-printed" if as_printed else ""
        out = Path("runs") / f"study-{name}{suffix}"

    if name == "figures":
        if as_printed:
            raise InputError("The figures already use the printed inputs. Drop --as-printed.")
        from cbp_baselines.studies.figures import run_figures

        written = run_figures(out, jobs, scheduler)
        return Output(written, [str(path) for path in written["figures"]])

    summary = run_study(name, out, as_printed, jobs, scheduler)
    heading = (
        f"{summary['instances']:,} instances, with settings {summary['settings']}. "
        f"The {summary['measure']} is in per cent."
    )
    table = _table(summary["table"], ".2f")
    return Output(summary, [heading, table, f"Rows: {out / 'results.csv'}", f"Table: {out / 'table.csv'}"])


def leaderboard(
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    publish: Annotated[Path | None, Option(help="A checkout whose results and shipped agents to replace.")] = None,
    extend: Annotated[bool, Option("--extend", help="Add the entries that an older folder lacks.")] = False,
    out: Out = None,
    as_json: Json = False,
) -> Output:
    """Train every entry of the leaderboard, in about 200 CPU-minutes. The same command resumes."""
    from cbp_agents.catalogue import MODEL_BASED
    from cbp_agents.comparing.leaderboard import run_leaderboard
    from cbp_agents.comparing.table import (
        WHAT_MODEL_BASED_IS_GIVEN,
        stepping_is_costly,
        stepping_sentence,
        threshold_notes,
    )
    from cbp_baselines.sweeps.processes import checked_jobs

    jobs = checked_jobs(jobs)
    out = out_folder(out or Path("runs") / "leaderboard", "leaderboard", "")
    board = run_leaderboard(out, jobs, scheduler, publish, extend)
    costly = [entry for entry in board["entries"] if stepping_is_costly(entry["optimum"], entry["attainable"])]
    notes = {
        entry["id"]: f"{entry['id']}: {stepping_sentence(entry['optimum'], entry['attainable'])}" for entry in costly
    }
    entries = [_shown_columns(entry, with_attainable=bool(costly)) for entry in board["entries"]]
    entries_table = _table(entries, ".3f")
    skill_table = _table(board["skill_across_ids"], ".3f")
    rules = [] if as_json else threshold_notes({entry["id"]: entry["id"] for entry in board["entries"]})
    given = [WHAT_MODEL_BASED_IS_GIVEN] * any(entry["learner"] == MODEL_BASED for entry in board["entries"])
    return Output(board, [entries_table, *given, *notes.values(), *rules, skill_table, f"Results: {out}"])


def _shown_columns(entry: dict[str, Any], with_attainable: bool) -> dict[str, Any]:
    cells = {column: entry[column] for column in _LEADERBOARD_COLUMNS}
    if with_attainable:
        cells["gap_to_attainable"] = entry["attainable_gap"]
    return cells
