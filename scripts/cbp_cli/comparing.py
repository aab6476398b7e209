"""`cbp compare`."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from cbp_cli.folders import out_folder
from cbp_cli.options import Jobs, Json, Out, Scheduler, Settings, open_env
from cbp_cli.output import Output

_FORMAT_VERSION = 1
_SHIPPED = ("ppo", "sac")  # The model-based learner is given more than a user's, so it joins only by name.


def compare(
    envs: Annotated[
        list[str] | None, Argument(metavar="[ENV]...", help="Ids or scenario files. By default CBP-v0.")
    ] = None,
    given: Annotated[
        list[str] | None,
        Option(
            "--learner",
            metavar="[NAME=]LEARNER",
            help="module:function, ppo, sac, recurrent-ppo, model-based, or a reference policy's name. Repeatable.",
        ),
    ] = None,
    settings: Settings = None,
    score_on: Annotated[
        list[str] | None,
        Option(
            "--score-on",
            metavar="ENV|KEY=JSON",
            help="Score on this env, or on the training's with this argument changed. Each gives a row. Repeatable.",
        ),
    ] = None,
    seeds: Annotated[int, Option(min=1, help="Run this many seeds, from 0 up.")] = 5,
    steps: Annotated[int, Option(min=1, help="Each run's budget of env steps.")] = 1_000_000,
    alone: Annotated[bool, Option("--alone", help="Do not add the shipped runs of PPO and SAC.")] = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    out: Out = None,
    as_json: Json = False,
) -> Output:
    """Run learners on a budget beside PPO and SAC, and write a report and a LaTeX table. The same --out grows."""
    import cbp_agents
    from cbp_agents.comparing.compare import RemarkWarning, remarks
    from cbp_agents.comparing.comparison_report import (
        env_notes,
        gap_table,
        render_comparison,
        summary_legend,
        summary_table,
    )
    from cbp_agents.comparing.shipped_runs import shipped_run
    from cbp_agents.comparing.table import threshold_notes
    from cbp_baselines.sweeps.processes import checked_jobs
    from cbp_gym import InputError, files

    jobs = checked_jobs(jobs)
    envs = envs or ["CBP-v0"]
    named = _named_envs(envs, settings or [], score_on or [])
    learners = _learners(given or [], to_cluster=scheduler is not None)
    notes = []
    for algo in () if alone else _SHIPPED:
        if algo in learners or algo in learners.values():
            continue
        if all(
            isinstance(env, str) and shipped_run(algo, env, seed, steps)
            for env in named.values()
            for seed in range(seeds)
        ):
            learners[algo] = algo
        else:
            notes.append(f"No runs of {algo} ship for these envs, seeds and steps. To train it, add --learner {algo}.")
    if not learners:
        raise InputError("There is nothing to compare. Name a learner, as in --learner my_module:my_function.")
    out = out_folder(out, "compare", envs[0])
    print(f"Finished runs are kept in {out}. If this is stopped, resume with --out {out}.", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RemarkWarning)  # They are printed below.
        result = cbp_agents.compare(learners, named, seeds=seeds, steps=steps, out=out, jobs=jobs, scheduler=scheduler)
    texts = remarks(result, steps)
    rules = threshold_notes({name: env[1] if isinstance(env, tuple) else env for name, env in named.items()})
    document = {
        "format_version": _FORMAT_VERSION,
        "steps": steps,
        "summary": result.summary().reset_index().to_dict("records"),
        "runs": result.runs.to_dict("records"),
        "curves": result.curves.to_dict("records"),
        "notices": [*texts, *rules, *notes],
        "envs": env_notes(result),
    }
    files.write_file(out / "results.json", files.to_json(document))
    files.write_file(out / "table.tex", result.to_latex())
    files.write_file(out / "report.html", render_comparison(result, steps, texts, rules))
    tables = [gap_table(result), *env_notes(result), *rules, summary_table(result), summary_legend(result)]
    paths = [f"Report: {out / 'report.html'}", f"LaTeX: {out / 'table.tex'}"]
    blocks = [*tables, *(f"Warning: {text}" for text in texts), *notes, *paths]
    return Output({**document, "report": out / "report.html"}, blocks)


def _named_envs(envs: list[str], settings: list[str], score_on: list[str]) -> dict[str, Any]:
    """As `compare` takes them. A name says all that was changed, so that a folder tells the studies apart."""
    from cbp_agents.comparing.held_out import held_out
    from cbp_gym import InputError

    if len(set(envs)) < len(envs):
        raise InputError("An env is given twice, so it would weigh double. Give each once.")
    named: dict[str, Any] = {}
    for env in envs:
        name = ", ".join([env, *settings])
        scenario = open_env(env, settings)
        train_on = scenario if settings else env
        if not score_on:
            named[name] = train_on
        for other in score_on:
            is_setting = "=" in other and not Path(other).is_file()
            scored = open_env(env, [*settings, other]) if is_setting else open_env(other, None)
            scored = scored if other.startswith("contexts=") else held_out(scored)
            named[f"{name}, scored on {other}"] = (train_on, scored)
    return named


def _learners(given: list[str], to_cluster: bool) -> dict[str, Any]:
    """By name. A function that is not named goes by its own."""
    from cbp_agents.comparing.compare import checked_name
    from cbp_agents.comparing.lookup import imported
    from cbp_gym import InputError

    learners: dict[str, Any] = {}
    for text in given:
        name, _, source = text.rpartition("=")
        module, _, function = source.rpartition(":")
        name = name or function
        if name in learners:
            raise InputError(f"Two learners are named {name!r}. Name each, as in --learner mine=module:function.")
        learners[name] = imported("learner", module, function) if module else checked_name(source)
        if module and to_cluster:
            _send_with_its_module(learners[name])
    return learners


def _send_with_its_module(learner: Any) -> None:
    """A cluster's workers may not have the learner's file."""
    import cloudpickle

    module = sys.modules.get(getattr(learner, "__module__", ""))
    if module and "site-packages" not in Path(module.__file__ or "").parts:
        cloudpickle.register_pickle_by_value(module)
