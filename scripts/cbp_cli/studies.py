"""`cbp study` and `leaderboard`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from cbp_cli.options import Jobs, Json, Out, Scheduler
from cbp_cli.output import Output, Table


def _table(records: list[dict[str, Any]], form: str) -> Table:
    def cell(value: Any) -> str:
        return ("" if value != value else format(value, form)) if isinstance(value, float) else str(value)

    return [[name.replace("_", " ") for name in records[0]], *([*map(cell, record.values())] for record in records)]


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

    if name not in (*STUDIES, "figures"):
        raise unknown_name("study", name, [*STUDIES, "figures"])
    out = out or Path("runs") / f"study-{name}{'-as-printed' * as_printed}"
    if name == "figures":
        if as_printed:
            raise InputError("The figures already use the printed inputs. Drop --as-printed.")
        from cbp_baselines.studies.figures import run_figures

        written = run_figures(out, jobs, scheduler)
        return Output(written, [str(path) for path in written["figures"]])
    summary = run_study(name, out, as_printed, jobs, scheduler)
    heading = f"{summary['instances']:,} instances, with settings {summary['settings']}."
    heading += f" The {summary['measure']} is in per cent."
    return Output(
        summary,
        [heading, _table(summary["table"], ".2f"), f"Rows: {out / 'results.csv'}", f"Table: {out / 'table.csv'}"],
    )


def leaderboard(
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    publish: Annotated[Path | None, Option(help="A checkout whose results and shipped agents to replace.")] = None,
    out: Out = None,
    as_json: Json = False,
) -> Output:
    """Train every entry of the leaderboard, in about 100 CPU-minutes. The same command resumes."""
    from cbp_agents.comparing.leaderboard import run_leaderboard

    out = out or Path("runs") / "leaderboard"
    board = run_leaderboard(out, jobs, scheduler, publish)
    shown = (
        "id",
        "learner",
        "settings",
        "gap_median",
        "gap_min",
        "gap_max",
        "skill_median",
        "optimum_is_bound",
        "cpu_seconds",
        "failures",
    )
    entries = [{name: entry[name] for name in shown} for entry in board["entries"]]
    return Output(board, [_table(entries, ".3f"), _table(board["skill_across_ids"], ".3f"), f"Results: {out}"])
