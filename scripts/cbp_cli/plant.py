"""`cbp examples`, `fit` and `advise`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from cbp_cli.options import Env, Json, Out, Settings, open_env, out_folder, parse_settings
from cbp_cli.output import Output, Table

if TYPE_CHECKING:
    from cbp_baselines import Advice

Time = Annotated[str | None, Option("--time", help="The column of times or timestamps.  [default: time]")]
Rate = Annotated[str | None, Option("--rate", help="The column of rates since the last reading.  [default: rate]")]
Unit = Annotated[str | None, Option("--unit", help='The column of units, or "" for a log of one.  [default: unit]')]
Dates = Annotated[
    str | None, Option("--dates", help="day-first, month-first or year-first, where dates leave it open.")
]
Decimal = Annotated[str | None, Option("--decimal", help="point or comma, where numbers leave it open.")]
Sheet = Annotated[str | None, Option("--sheet", help="The Excel sheet, where several hold a log.")]
_WEAR_COLUMN = "The column of wear readings.  [default: wear]"


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def examples(out: Out = None, as_json: Json = False) -> Output:
    """Write three commented scenario files and a made-up wear log."""
    import cbp_gym
    from cbp_baselines.plant.made_up_log import simulate_log
    from cbp_gym import InputError, files

    contents = {
        path.name: path.read_bytes() for path in sorted((Path(cbp_gym.__file__).parent / "examples").glob("*.toml"))
    }
    log = simulate_log(units=12, readings=15, prior_cv=0.4).round(3)
    contents["wear_log.csv"] = log.to_csv(index=False, lineterminator="\n").encode()
    out = out_folder(out, "examples", "cbp")
    for name, content in contents.items():
        if (out / name).exists() and (out / name).read_bytes() != content:
            raise InputError(f"{out / name} already exists with other content. Choose another --out.")
    for name, content in contents.items():
        files.write_file(out / name, content)
    return Output({"files": [out / name for name in contents]}, [str(out / name) for name in contents])


def fit(
    log: Annotated[Path, Argument(metavar="LOG", help="A CSV or Excel file with a row a reading.")],
    failure_at: Annotated[float, Option(help="The wear at which a unit has failed, in the log's units.")],
    time: Time = None,
    rate: Rate = None,
    wear: Annotated[str | None, Option(help=_WEAR_COLUMN)] = None,
    unit: Unit = None,
    dates: Dates = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    time_unit: Annotated[
        str | None,
        Option(help="The unit of time. Timestamps count in hours unless it is seconds, minutes, days or weeks."),
    ] = None,
    settings: Settings = None,
    out: Out = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a scenario that is already under --out.")] = False,
    as_json: Json = False,
) -> Output:
    """Fit a scenario file to a wear log."""
    import cbp_baselines
    from cbp_baselines.plant.fit_page import counts_lines, estimates_table, render_fit
    from cbp_baselines.plant.fitting import defaults_sentence, refuse_to_overwrite
    from cbp_gym import files

    if out:
        refuse_to_overwrite(out / "scenario.toml", overwrite)
    form = _given(
        time=time, rate=rate, wear=wear, unit=unit, dates=dates, decimal=decimal, sheet=sheet, time_unit=time_unit
    )
    found = cbp_baselines.fit(log, failure_at=failure_at, arguments=parse_settings(settings), **form)
    page, out = render_fit(found, log.name), out_folder(out, "fit", log.name)
    scenario = out / "scenario.toml"
    blocks: list[str | Table] = [*counts_lines(found), estimates_table(found)]
    blocks += [f"Warning: {text}" for text in (*found.warnings, *defaults_sentence(found.defaults))]
    if found.scenario:
        found.save(scenario, overwrite=overwrite)
        blocks.append(f"Scenario ({found.scenario.id}): {scenario}")
    elif scenario.exists():
        blocks.append(f"Warning: {scenario} is from an earlier fit.")
    files.write_file(out / "fit.html", page)
    written = {"scenario": scenario if found.scenario else None, "page": out / "fit.html"}
    return Output({**found.to_dict(), **written}, [*blocks, f"Page: {out / 'fit.html'}"])


def advise(
    env: Env,
    time_left: Annotated[float, Option(help="The time to the maintenance.")],
    wear: Annotated[
        list[str] | None, Option(help="In the log's units if fitted, else in levels. A fleet takes a list: 3,7.")
    ] = None,
    log: Annotated[
        Path | None, Option(help="For an unknown rate, the unit's own log. --wear defaults to its last reading.")
    ] = None,
    unit_name: Annotated[str | None, Option(help="The unit to advise, in a log of several.")] = None,
    time: Time = None,
    rate: Rate = None,
    wear_column: Annotated[str | None, Option(help=_WEAR_COLUMN)] = None,
    unit: Unit = None,
    dates: Dates = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    settings: Settings = None,
    out: Annotated[Path | None, Option(help="Write the whole policy to policy.csv in this folder.")] = None,
    as_json: Json = False,
) -> Output:
    """Give the rate to run now, with its profit and risk."""
    import cbp_baselines
    from cbp_baselines.plant.advice import operator_table
    from cbp_baselines.report.tables import write_csv
    from cbp_gym import InputError

    scenario = open_env(env, settings)
    try:
        readings = [float(part) for part in ",".join(wear).strip("[] ").split(",")] if wear else None
    except ValueError:
        raise InputError(
            f"--wear takes a number with a decimal point, or for a fleet a list such as 3,7, not {wear}."
        ) from None
    form = _given(time=time, rate=rate, wear_column=wear_column, unit=unit, dates=dates, decimal=decimal, sheet=sheet)
    advice = cbp_baselines.advise(scenario, wear=readings, time_left=time_left, log=log, unit_name=unit_name, **form)
    lines = _advice_lines(advice)
    if out:
        try:
            write_csv(out / "policy.csv", operator_table(scenario), digits=6)
            lines.append(f"Policy table: {out / 'policy.csv'}")
        except InputError as error:
            warnings.warn(f"No policy table. {error}", stacklevel=1)
    return Output(advice.to_dict(), lines)


def _advice_lines(advice: "Advice") -> list[str]:
    def numbers(values: Any) -> str:
        return ", ".join(f"{each:.4g}" for each in (values if isinstance(values, list) else [values]))

    money = f" {advice.units.get('money', '')}".rstrip()
    each = ", for the mean machine" * isinstance(advice.rate, list)
    estimate = (
        [] if advice.posterior_mean is None else [f"This unit's base rate is estimated at {advice.posterior_mean:.4g}."]
    )
    return [
        f"Run at rate {numbers(advice.rate)} now (wear level {numbers(advice.level)}).",
        f"Expected profit, maintenance included: {advice.expected_profit:,.6g}{money}",
        f"Risk of failure before the maintenance{each}: {advice.failure_probability:.1%}",
        f"Gain over the best fixed rate ({numbers(advice.fixed_rate)}): {advice.gain:,.6g}{money}",
        *estimate,
        *(f"Warning: {text}" for text in advice.warnings),
    ]
