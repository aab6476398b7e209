"""`cbp advise`."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cbp_cli.folders import out_folder
from cbp_cli.log_options import (
    WEAR_COLUMN,
    Dates,
    Decimal,
    Rate,
    RateMeans,
    Replacements,
    Sheet,
    StartsNew,
    Time,
    Unit,
    Where,
    Wide,
    given,
)
from cbp_cli.options import Env, Json, Settings, open_env
from cbp_cli.output import Output, with_warnings

if TYPE_CHECKING:
    from cbp_baselines.plant.advice.situation import Situation

InspectEvery = Annotated[
    float | None,
    Option(
        "--inspect-every",
        metavar="TIME",
        help="The time between readings of the wear, or 0 for continuous.  [default: the scenario's, or else 0]",
    ),
]


def advise(
    env: Env,
    time_left: Annotated[float, Option(help="The time to the maintenance.")],
    wear: Annotated[
        list[str] | None, Option(help="In the log's units if fitted, else in levels. A fleet takes a list: 3,7.")
    ] = None,
    inspect_every: InspectEvery = None,
    log: Annotated[
        list[Path] | None, Option(help="The unit's own log. --wear defaults to its last reading. Repeatable.")
    ] = None,
    unit_name: Annotated[str | None, Option(help="The unit to advise, in a log of several.")] = None,
    all_units: Annotated[bool, Option("--all", help="Advise every unit in the log, a row each.")] = False,
    time: Time = None,
    rate: Rate = None,
    wear_column: Annotated[str | None, Option(help=WEAR_COLUMN)] = None,
    unit: Unit = None,
    dates: Dates = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    starts_new: StartsNew = None,
    wide: Wide = None,
    rate_means: RateMeans = None,
    replacements: Replacements = None,
    where: Where = None,
    settings: Settings = None,
    out: Annotated[
        Path | None, Option(help="Write card.html, policy.csv and, with --all, units.csv in this folder.")
    ] = None,
    as_json: Json = False,
) -> Output:
    """Give the rate to run now, with its profit and risk.

    A log is read as the scenario's fit read its own, unless flags say otherwise.
    """
    import cbp_baselines
    from cbp_baselines.plant.advice.situation import Situation
    from cbp_baselines.plant.advice.text import advice_lines
    from cbp_gym import InputError

    if all_units and (not log or wear or unit_name is not None):
        raise InputError("--all advises each unit from its last reading. Give --log, and no --wear or --unit-name.")
    scenario = open_env(env, settings)
    situation = Situation.of(scenario, time_left, inspect_every)
    request = given(
        time_left=time_left,
        inspect_every=inspect_every,
        log=log[0] if log and len(log) == 1 else log or None,
        time=time,
        rate=rate,
        wear_column=wear_column,
        unit=unit,
        dates=dates,
        decimal=decimal,
        sheet=sheet,
        starts_new=starts_new,
        wide=wide,
        rate_means=rate_means,
        replacements=replacements,
        where=where or None,
    )
    out = out and out_folder(out, "advise", env)
    if all_units:
        output = _advise_all(situation, request, out)
    else:
        readings = _parse_readings(wear) if wear else None
        advice = cbp_baselines.advise(scenario, wear=readings, unit_name=unit_name, **request)
        instruction, *details = advice_lines(advice)
        lines = [instruction, _monitoring_line(situation), *details]
        output = Output(advice.to_dict(), with_warnings(lines, advice.warnings, advice.trusted))
    if out is None:
        return output
    written = _write_policy(situation, out, _machine_name(env))
    return Output(output.document, [*output.blocks, *written])


def _monitoring_line(situation: "Situation") -> str:
    return situation.monitoring.sentence(situation.scenario.units.get("time"))


def _advise_all(situation: "Situation", request: dict[str, Any], out: Path | None) -> Output:
    from cbp_baselines import advise_all
    from cbp_baselines.interval.assumptions import stored_warnings
    from cbp_baselines.plant.advice.text import units_frame, units_table, units_warnings
    from cbp_baselines.progress import progress_bar
    from cbp_baselines.report.tables import write_csv

    with progress_bar("advising", 1) as show:
        advised = advise_all(situation.scenario, progress=show, **request)
    monitoring = situation.monitoring
    texts = list(dict.fromkeys([*stored_warnings(situation.scenario), *units_warnings(advised)]))
    guesses = next((row.advice.guesses for row in advised if row.advice), [])
    table = units_table(advised, is_periodic=monitoring.spacing > 0)
    blocks = with_warnings([_monitoring_line(situation), table, *guesses], texts, situation.trusted)
    if out:
        write_csv(out / "units.csv", units_frame(advised), digits=6)
        blocks.append(f"Units: {out / 'units.csv'}")
    document = {
        "trusted": situation.trusted,
        "monitoring": monitoring.kind,
        "inspect_every": monitoring.spacing,
        "warnings": texts,
        "units": [row.to_dict() for row in advised],
    }
    return Output(document, blocks)


def _machine_name(env: str) -> str:
    """A fit calls every file scenario.toml, so its folder says more."""
    path = Path(env)
    return path.resolve().parent.name if path.name == "scenario.toml" else path.stem


def _write_policy(situation: "Situation", out: Path, title: str) -> list[str]:
    """A file that cannot be made is warned of, since the advice holds without it."""
    from cbp_baselines.plant.advice.card import render_card
    from cbp_baselines.plant.advice.operator_policy import operator_table
    from cbp_baselines.report.tables import write_csv
    from cbp_gym import InputError, files

    writers: dict[tuple[str, Path], Callable[[Path], None]] = {
        ("policy table", out / "policy.csv"): lambda path: write_csv(path, operator_table(situation), digits=6),
        ("operator's card", out / "card.html"): lambda path: files.write_file(path, render_card(situation, title)),
    }
    lines = []
    for (name, path), write in writers.items():
        try:
            write(path)
            lines.append(f"{name.capitalize()}: {path}")
        except InputError as error:
            stale = f" {path} is from an earlier run." if path.exists() else ""
            warnings.warn(f"No {name}. {error}{stale}", stacklevel=1)
    return lines


def _parse_readings(wear: list[str]) -> list[float]:
    """The numbers in `--wear 3,7`, `--wear [3,7]` or `--wear 3 --wear 7`."""
    from cbp_gym import InputError

    parts = ",".join(wear).strip("[] ").split(",")
    try:
        return [float(part) for part in parts]
    except ValueError:
        raise InputError(
            f"--wear takes a number with a decimal point, or for a fleet a list such as 3,7, not {wear}."
        ) from None
