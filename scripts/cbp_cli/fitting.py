"""`cbp examples` and `fit`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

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
from cbp_cli.options import Json, Out, Settings, parse_settings
from cbp_cli.output import Output, Table, with_warnings

_MOST_UNITS_PRINTED = 100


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
    from importlib import resources

    from cbp_baselines.plant.made_up_log import simulate_log

    shipped = sorted(resources.files("cbp_gym").joinpath("examples").iterdir(), key=lambda file: file.name)
    contents = {file.name: file.read_bytes() for file in shipped if file.name.endswith(".toml")}
    log = simulate_log(units=12, readings=15, prior_cv=0.4).round(3)
    contents["wear_log.csv"] = log.to_csv(index=False, lineterminator="\n").encode()
    return contents


def fit(
    log: Annotated[list[Path], Argument(metavar="LOG...", help="CSV or Excel files with a row a reading.")],
    failure_at: Annotated[float, Option(help="The reading at which a unit has failed.")],
    new_at: Annotated[float | None, Option(help="The reading of a new unit. By default it is guessed.")] = None,
    time: Time = None,
    rate: Rate = None,
    wear: Annotated[str | None, Option(help=WEAR_COLUMN)] = None,
    unit: Unit = None,
    dates: Dates = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    starts_new: StartsNew = None,
    wide: Wide = None,
    rate_means: RateMeans = None,
    replacements: Replacements = None,
    where: Where = None,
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
    from cbp_baselines.plant.fitting import text
    from cbp_baselines.plant.fitting.page import render_fit
    from cbp_baselines.plant.fitting.pipeline import defaults_sentence
    from cbp_baselines.plant.fitting.result import refuse_to_overwrite
    from cbp_gym import files

    if out:
        refuse_to_overwrite(out / "scenario.toml", overwrite)
    log_format = given(
        time=time,
        rate=rate,
        wear=wear,
        unit=unit,
        dates=dates,
        decimal=decimal,
        sheet=sheet,
        time_unit=time_unit,
        new_at=new_at,
        starts_new=starts_new,
        wide=wide,
        rate_means=rate_means,
        replacements=replacements,
        where=where or None,
    )
    fitted = cbp_baselines.fit(
        log[0] if len(log) == 1 else log, failure_at=failure_at, arguments=parse_settings(settings), **log_format
    )
    page = render_fit(fitted, log[0].name if len(log) == 1 else f"{log[0].name} and {len(log) - 1} more")
    found: list[str | Table] = [
        *text.counts_lines(fitted),
        text.estimates_table(fitted),
        text.units_table(fitted, _MOST_UNITS_PRINTED),
        *text.units_captions(fitted, _MOST_UNITS_PRINTED),
        text.lives_table(fitted),
        *text.check_lines(fitted),
    ]
    blocks = with_warnings(found, [*fitted.warnings, *defaults_sentence(fitted.defaults)], fitted.trusted)

    out = out_folder(out, "fit", log[0].name)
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
