"""`cbp list`, `solve` and `interval`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cbp_cli.advising import InspectEvery
from cbp_cli.folders import out_folder
from cbp_cli.options import Env, Json, Out, Settings, open_env
from cbp_cli.output import Output, Table, with_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cbp_baselines.solvers.solution import Solution
    from cbp_gym.arrays import Array
    from cbp_gym.model.problem import Problem


def list_ids(as_json: Json = False) -> Output:
    """List the ids and their optima."""
    from cbp_baselines.optimum import optimum_or_bound
    from cbp_baselines.stored_optima import listed
    from cbp_baselines.theory import has_theory
    from cbp_gym.registry import IDS

    env_ids = [env_id for env_id, registration in IDS.items() if has_theory(registration.variant)]
    documents = []
    table = [["id", "machines", "optimum", ""]]
    for env_id in env_ids:
        problem = open_env(env_id, None).problem
        best = listed.find(problem) or optimum_or_bound(problem)
        documents.append(
            {
                "id": env_id,
                "machines": problem.machines,
                "optimum": best.value,
                "error": best.error,
                "optimum_is_bound": best.is_bound,
            }
        )
        remark = "upper bound" if best.is_bound else "on the training contexts" if problem.contexts else ""
        table.append([env_id, str(problem.machines), f"{best.value:.4f}", remark])
    notes = [
        f"{env_id} has no registered solver, so its optimum is not known." for env_id in IDS if env_id not in env_ids
    ]
    return Output({"envs": documents}, [table, *notes])


def solve(
    env: Env,
    settings: Settings = None,
    tolerance: Annotated[float | None, Option(help="The largest error allowed in the optimum.")] = None,
    out: Out = None,
    as_json: Json = False,
) -> Output:
    """Find the optimum, and write its policy as a table and a figure.

    With --json, files are written only if --out is given.
    """
    import cbp_baselines

    problem = open_env(env, settings).problem
    solution = cbp_baselines.solve(problem, tolerance=tolerance)
    document = {"value": solution.value, "error": solution.error}
    if solution.multiplier is not None:
        document["multiplier"] = solution.multiplier
    if as_json and out is None:
        return Output(document, [])
    import pandas as pd

    from cbp_baselines.report import plots
    from cbp_baselines.report.notes import bracket_notes
    from cbp_baselines.report.tables import write_csv
    from cbp_baselines.theory import theory_of
    from cbp_gym import InputError, files

    out = out_folder(out, "solve", env)
    figure, rates = _figure_and_rates(problem, solution)
    files.write_file(out / "policy.png", plots.to_png(figure))
    lines: list[str | Table] = [f"The optimum is {solution.value:.9g} ± {solution.error:.2g}."]
    if solution.multiplier is not None:
        lines.append(_multiplier_sentence(solution.multiplier))
    lines += bracket_notes(solution)
    if not (problem.react_to_shocks or problem.gauge):
        lines.append("That is for continuous time. `cbp evaluate ENV optimal` scores periodic inspection.")
    lines += [*rates, f"Figure: {out / 'policy.png'} {theory_of(problem).map_caption}"]
    try:
        write_csv(out / "policy.csv", pd.DataFrame(_policy_columns(solution, problem)), digits=9)
        lines.append(f"Table: {out / 'policy.csv'}")
    except InputError as error:
        lines.append(f"No table: {error}")
    return Output({**document, "out": out}, lines)


def _policy_columns(solution: "Solution", problem: "Problem") -> dict[str, "Array"]:
    """A sample of the continuous-time rates could overrun a cap on risk. A schedule keeps it as it is listed."""
    from cbp_baselines.report.policy_grid import policy_table, schedule_table
    from cbp_baselines.theory import theory_of

    schedule = theory_of(problem).schedule
    if problem.max_failure_probability is None or schedule is None:
        return policy_table(problem, solution)
    return schedule_table(problem, schedule(problem, None))


def _multiplier_sentence(multiplier: float) -> str:
    meaning = "the profit that a unit of probability is worth at the cap" if multiplier else "the cap does not bind"
    return f"The multiplier is {multiplier:.4g}: {meaning}."


def _figure_and_rates(problem: "Problem", solution: Any) -> "tuple[Figure, list[str | Table]]":
    """The policy's figure, and a sample of its first map for the terminal."""
    from cbp_baselines.report import plots, state_maps
    from cbp_baselines.report.policy_grid import policy_grid
    from cbp_gym.declared.problem import DeclaredProblem

    if not isinstance(problem, DeclaredProblem):
        grid = policy_grid(problem, solution.rates)
        sample = _sample("rate at level", list(map(str, grid.levels)), grid.time_left, grid.rates)
        return plots.policy_figure({"optimal": grid}), [sample]
    maps = state_maps.map_policy(problem, solution)
    states = maps[0].states
    heading = "rate in state" if states.levels is None else "rate at level"
    title = [f"With {states.title}:"] if states.title else []
    sample = _sample(heading, states.labels, maps[0].time_left, maps[0].rates)
    return state_maps.maps_figure(problem, "optimal", maps), [*title, sample]


def _sample(heading: str, labels: list[str], time_left: "Array", rates: "Array") -> Table:
    """As many of a map's lines and columns as fit a terminal."""
    from cbp_gym.declared.pictures import evenly_spread

    columns = evenly_spread(time_left.size, most=6)
    table = [[f"{heading} \\ time left", *(f"{time:.3g}" for time in time_left[columns])]]
    for line in evenly_spread(len(labels), most=12):
        table.append([labels[line], *(f"{rate:.3f}".replace("nan", "–") for rate in rates[line, columns])])
    return table


def interval(
    env: Env, inspect_every: InspectEvery = None, settings: Settings = None, out: Out = None, as_json: Json = False
) -> Output:
    """Find the maintenance interval that earns the most per unit of time.

    With --json, the figure is written only if --out is given.
    """
    from cbp_baselines import best_interval
    from cbp_baselines.interval.assumptions import Monitoring
    from cbp_baselines.plant.fitting.pipeline import defaults_sentence
    from cbp_baselines.report import plots
    from cbp_gym import files

    scenario = open_env(env, settings)
    found = best_interval(scenario, inspect_every=inspect_every)
    unit = f" {scenario.units['time']}".rstrip() if "time" in scenario.units else ""
    if found.horizon is None:
        lines = [f"No interval is best. {found.note}"]
    else:
        lines = [f"The best interval is {found.horizon:.5g}{unit}, earning {found.profit_rate:.6g} per unit of time."]
        lines.append(f"It needs the advised rates throughout, from {found.first_rate:.4g} when new.")
    if found.sequential_horizon is not None:
        lines.append(
            f"Age-based maintenance would choose {found.sequential_horizon:.5g}{unit}, "
            f"earning {found.sequential_profit_rate:.6g}."
        )
    lines.append(Monitoring(found.monitoring, found.inspect_every).sentence(scenario.units.get("time")))
    blocks = with_warnings(lines, [*found.warnings, *defaults_sentence(found.defaults)], found.trusted)
    if out or not as_json:
        path = out_folder(out, "interval", env) / "profit_rate.png"
        files.write_file(path, plots.to_png(plots.interval_figure(found)))
        blocks.append(f"Figure: {path}")
    return Output(found.to_dict(), blocks)
