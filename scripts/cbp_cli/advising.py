"""`cbp advise`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cbp_cli.log_options import WEAR_COLUMN, Dates, Decimal, Rate, Sheet, Time, Unit, given
from cbp_cli.options import Env, Json, Settings, open_env
from cbp_cli.output import Output

if TYPE_CHECKING:
    from cbp_baselines import Advice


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
    wear_column: Annotated[str | None, Option(help=WEAR_COLUMN)] = None,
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
    log_format = given(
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
