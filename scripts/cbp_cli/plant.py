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
    """The options that the user gave, so that the others keep the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def examples(out: Out = None, as_json: Json = False) -> Output:
    """Write three commented scenario files and a made-up wear log."""
    from cbp_gym import InputError, files

    examples_by_name = _example_files()
    out = out_folder(out, "examples", "cbp")
    contents = {out / name: content for name, content in examples_by_name.items()}
    # All are checked first, so that a refusal writes nothing.
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} already exists with other content. Choose another --out.")
    for path, content in contents.items():
        files.write_file(path, content)
    return Output({"files": list(contents)}, [str(path) for path in contents])


def _example_files() -> dict[str, bytes]:
    import cbp_gym
    from cbp_baselines.plant.made_up_log import simulate_log

    shipped = Path(cbp_gym.__file__).parent / "examples"
    contents = {path.name: path.read_bytes() for path in sorted(shipped.glob("*.toml"))}
    log = simulate_log(units=12, readings=15, prior_cv=0.4).round(3)
    contents["wear_log.csv"] = log.to_csv(index=False, lineterminator="\n").encode()
    return contents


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
    log_format = _given(
        time=time, rate=rate, wear=wear, unit=unit, dates=dates, decimal=decimal, sheet=sheet, time_unit=time_unit
    )
    fitted = cbp_baselines.fit(log, failure_at=failure_at, arguments=parse_settings(settings), **log_format)
    page = render_fit(fitted, log.name)
    blocks: list[str | Table] = [*counts_lines(fitted), estimates_table(fitted)]
    blocks += [f"Warning: {text}" for text in (*fitted.warnings, *defaults_sentence(fitted.defaults))]

    out = out_folder(out, "fit", log.name)
    scenario_path = out / "scenario.toml"
    page_path = out / "fit.html"
    if fitted.scenario:
        fitted.save(scenario_path, overwrite=overwrite)
        blocks.append(f"Scenario ({fitted.scenario.id}): {scenario_path}")
    elif scenario_path.exists():
        blocks.append(f"Warning: {scenario_path} is from an earlier fit.")
    files.write_file(page_path, page)
    blocks.append(f"Page: {page_path}")

    written = {"scenario": scenario_path if fitted.scenario else None, "page": page_path}
    return Output({**fitted.to_dict(), **written}, blocks)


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
    readings = _parse_readings(wear) if wear else None
    log_format = _given(
        time=time, rate=rate, wear_column=wear_column, unit=unit, dates=dates, decimal=decimal, sheet=sheet
    )
    advice = cbp_baselines.advise(
        scenario, wear=readings, time_left=time_left, log=log, unit_name=unit_name, **log_format
    )
    lines = _advice_lines(advice)
    if out:
        table_path = out / "policy.csv"
        try:
            write_csv(table_path, operator_table(scenario), digits=6)
            lines.append(f"Policy table: {table_path}")
        except InputError as error:
            warnings.warn(f"No policy table. {error}", stacklevel=1)
    return Output(advice.to_dict(), lines)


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


def _format_numbers(values: Any) -> str:
    """One machine's number, or a fleet's list of them."""
    if not isinstance(values, list):
        values = [values]
    return ", ".join(f"{value:.4g}" for value in values)


def _advice_lines(advice: "Advice") -> list[str]:
    currency = f" {advice.units.get('money', '')}".rstrip()
    is_fleet = isinstance(advice.rate, list)
    whose_risk = ", for the mean machine" if is_fleet else ""
    lines = [
        f"Run at rate {_format_numbers(advice.rate)} now (wear level {_format_numbers(advice.level)}).",
        f"Expected profit, maintenance included: {advice.expected_profit:,.6g}{currency}",
        f"Risk of failure before the maintenance{whose_risk}: {advice.failure_probability:.1%}",
        f"Gain over the best fixed rate ({_format_numbers(advice.fixed_rate)}): {advice.gain:,.6g}{currency}",
    ]
    if advice.posterior_mean is not None:
        lines.append(f"This unit's base rate is estimated at {advice.posterior_mean:.4g}.")
    lines += [f"Warning: {text}" for text in advice.warnings]
    return lines
