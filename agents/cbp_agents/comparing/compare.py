"""`compare`: any learners on any ids and seeds at one budget, as a sweep."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_agents.catalogue import check_algo
from cbp_agents.comparing.comparison import Comparison
from cbp_agents.comparing.held_out import held_out
from cbp_agents.comparing.shipped_runs import STANDARD_SEEDS, STANDARD_STEPS, shipped_run
from cbp_agents.comparing.task import CURVE_FIELDS, LearnerFunction, Task, run_learner
from cbp_baselines import Score, sweep
from cbp_baselines.report.tables import write_csv
from cbp_baselines.sweeps.store import Row
from cbp_baselines.theory import theory_of
from cbp_gym import files
from cbp_gym.envs.unwrapping import open_plain_scenario, unwrap
from cbp_gym.errors import InputError, require_extra
from cbp_gym.model import checks
from cbp_gym.model.scenario import Scenario, open_scenario

_ALLOWED_EXCESS = 0.05  # Of the budget
_MOST_SEEDS = 10_000
_KEYS = ("learner", "id", "seed")
_RUN_COLUMNS = (
    *_KEYS,
    *("steps", "cpu_seconds", "over_budget"),
    *(field.name for field in fields(Score)),
    *("shipped", "notices", "failure"),
)


def compare(
    learners: Mapping[str, LearnerFunction | str],
    envs: Sequence[files.PathLike] | files.PathLike = "CBP-v0",
    *,
    seeds: int | Sequence[int] = STANDARD_SEEDS,
    steps: int = STANDARD_STEPS,
    out: files.PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Comparison:
    """Run each learner on each env and seed with the same budget, and score the policies against the optimum.

    A run that raises, returns no policy or takes over 5% more than its budget is named in a warning, and left out of
    the summary. The other runs are kept.

    Args:
        learners: By name, a function from a `Task` to a policy; or "ppo", "sac" or "recurrent-ppo". At the standard
            budget, "ppo" and "sac" come from shipped runs for seeds 0 to 4. Otherwise they need the extra `train`.
        envs: Ids or scenario files. An id with contexts is scored on its test list.
        seeds: How many, from 0 up; or a list of them.
        steps: Each run's budget of env steps.
        out: A folder that stores each run as it finishes, and in the end `runs.csv` and `curves.csv`. The same call
            resumes from it.
        jobs: The number of processes, or −1 for one a core.
        scheduler: The address of a Dask scheduler, whose cluster does the work in place of `jobs`.

    Returns:
        The `runs` and their `curves`, with `summary()`, `to_latex()` and `to_rliable()`.

    Raises:
        InputError: An argument is wrong, or `out` holds the runs of other learners, envs, seeds or steps.

    Example:
        >>> def rule_of_thumb(task):
        ...     task.make().step([0.0])
        ...     return lambda observations: -observations[:, :1]
        >>> result = compare({"mine": rule_of_thumb, "ppo": "ppo"}, ["CBP-v0"])
        >>> result.summary().loc["mine", ["interquartile_mean", "beats ppo"]].round(2).tolist()
        [0.04, 0.0]
    """
    learners = _checked_learners(learners)
    scenarios = _scenarios(envs)
    steps = checks.whole("steps", steps, 1, 10**12)
    seeds = _checked_seeds(seeds)
    plan = [(name, env_id, seed) for name in learners for env_id in scenarios for seed in seeds]

    rows: dict[tuple[str, str, int], Row] = {}
    for name, env_id, seed in plan:
        learner = learners[name]
        if isinstance(learner, str) and (stored := shipped_run(learner, env_id, seed, steps)):
            rows[name, env_id, seed] = {**stored, "shipped": True}
    pending = [run for run in plan if run not in rows]
    if pending:
        trained = _train(learners, scenarios, pending, steps, out=out, jobs=jobs, scheduler=scheduler)
        rows |= zip(pending, trained, strict=True)
    elif out is not None and Path(out, "sweep.json").exists():
        raise InputError(f"{out} holds another sweep's results. Choose another folder, or remove that one.")

    result = _tabulate([{**rows[run], **dict(zip(_KEYS, run, strict=True))} for run in plan], steps)
    if out is not None:
        write_csv(Path(out) / "runs.csv", result.runs)
        write_csv(Path(out) / "curves.csv", result.curves)
    for text in remarks(result, steps):
        warnings.warn(text, stacklevel=2)
    return result


def _checked_learners(learners: Any) -> dict[str, LearnerFunction | str]:
    if not (isinstance(learners, Mapping) and learners):
        raise InputError(f'learners must be a dict such as {{"mine": my_learner, "ppo": "ppo"}}, not {learners!r:.60}.')
    for name, learner in learners.items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"A learner's name must be text, not {name!r:.60}.")
        if not (isinstance(learner, str) or callable(learner)):
            raise InputError(f'The learner {name!r} must be a function of a task, "ppo" or "sac", not {learner!r:.60}.')
    return {name: check_algo(learner) if isinstance(learner, str) else learner for name, learner in learners.items()}


def _scenarios(envs: Any) -> dict[str, Scenario]:
    """By the name that was given. What cannot be scored is refused before any training."""
    is_list = isinstance(envs, Iterable) and not isinstance(envs, str)
    scenarios: dict[str, Scenario] = {}
    for env in envs if is_list else [envs]:
        if not isinstance(env, str | os.PathLike):
            raise InputError(f"compare takes ids or scenario files, not {type(env).__name__}. Try ['CBP-v0'].")
        scenario = open_plain_scenario(env)
        if any(scenario.problem == earlier.problem for earlier in scenarios.values()):
            raise InputError(f"The problem of {env} is given twice, so it would weigh double. Give each once.")
        scenarios[os.fspath(env)] = scenario
        theory_of(held_out(scenario).problem)
    if not scenarios:
        raise InputError("compare needs at least one env. Try ['CBP-v0'].")
    return scenarios


def _checked_seeds(seeds: Any) -> list[int]:
    if not checks.is_list(seeds):
        return list(range(checks.whole("seeds", seeds, 1, _MOST_SEEDS)))
    listed = [
        checks.whole("A seed", seed, 0, 2**32 - 1) for seed in checks.listed("seeds", seeds, 1, _MOST_SEEDS, "seeds")
    ]
    if len(set(listed)) < len(listed):
        raise InputError(f"The seeds {listed} repeat, so a run would count twice. Give each seed once.")
    return listed


def _train(
    learners: Mapping[str, LearnerFunction | str],
    scenarios: Mapping[str, Scenario],
    runs: Sequence[tuple[str, str, int]],
    steps: int,
    **sweeping: Any,
) -> list[Row]:
    used = {name: learners[name] for name, _, _ in runs}
    if any(isinstance(learner, str) for learner in used.values()):
        require_extra("train", "torch", "stable_baselines3")
    # A sweep looks into a partial's own arguments, and so notices a change in what any learner reads.
    function = partial(_run, list(used), scenarios, steps, *used.values())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* instances failed")  # `remarks` names every one.
        table = sweep(function, [dict(zip(_KEYS, run, strict=True)) for run in runs], **sweeping)
    return [{**row, "shipped": False} for row in table.to_dict("records")]


def _run(
    names: list[str],
    scenarios: Mapping[str, Scenario],
    steps: int,
    *learners: LearnerFunction | str,
    learner: str,
    id: str,
    seed: int,
) -> Row:
    chosen = learners[names.index(learner)]
    scenario = scenarios[id]
    if ":" in id and not Path(id).suffix:
        open_scenario(id)  # A worker has yet to import the module that registers it.
    function = partial(_train_tuned, chosen, scenario) if isinstance(chosen, str) else chosen
    return _results(function, Task(id, seed, steps, scenario=scenario))


def run_tuned(algo: str, env_id: str, seed: int, steps: int) -> Row:
    """One run of a tuned learner, as it is shipped."""
    scenario = open_scenario(env_id)
    return _results(partial(_train_tuned, algo, scenario), Task(env_id, seed, steps))


def _results(learner: LearnerFunction, task: Task) -> Row:
    run = run_learner(learner, task)
    costs = {"steps": run.steps, "cpu_seconds": run.cpu_seconds}
    return {**costs, **run.score.to_dict(), "notices": run.notices, "curve": run.curve}


def _train_tuned(algo: str, scenario: Scenario, task: Task) -> Any:
    from cbp_agents.learning.budget import train_on_budget

    return train_on_budget(algo, unwrap(scenario), task.steps, task.seed, task.report)


def _tabulate(rows: Sequence[Row], steps: int) -> Comparison:
    runs = pd.DataFrame(rows, columns=_RUN_COLUMNS)
    runs["over_budget"] = runs["steps"] > (1 + _ALLOWED_EXCESS) * steps
    runs["notices"] = [each if isinstance(each, list) else [] for each in runs["notices"]]
    runs["failure"] = pd.Series([each if isinstance(each, str) else None for each in runs["failure"]], dtype=object)
    figures = [field.name for field in fields(Score) if field.type in (float, float | None)]
    points = [
        {**{key: row[key] for key in _KEYS}, **point}
        for row in rows
        if isinstance(row.get("curve"), list)
        for point in row["curve"]
    ]
    curves = pd.DataFrame(points, columns=[*_KEYS, "steps", *CURVE_FIELDS])
    return Comparison(runs.astype(dict.fromkeys(figures, float)), curves.astype(dict.fromkeys(CURVE_FIELDS, float)))


def remarks(result: Comparison, steps: int) -> list[str]:
    """What a reader of the summary must know. Runs of one learner and id with the same remark share a sentence."""
    seeds_by_remark: dict[tuple[str, str, str], list[int]] = {}
    for run in result.runs.itertuples():
        for text in _remarks_on(run, steps):
            seeds_by_remark.setdefault((run.learner, run.id, text), []).append(run.seed)
    texts = [
        f"{learner!r} on {env_id}, seed {', '.join(map(str, seeds))}: {text}"
        for (learner, env_id, text), seeds in seeds_by_remark.items()
    ]
    counted_ids = result.counted_runs.groupby("learner", sort=False)["id"].nunique()
    for learner, count in counted_ids[counted_ids < counted_ids.max()].items():
        texts.append(f"{learner!r} has runs that count on only {count} of the ids, so its mean compares with no other.")
    return texts


def _remarks_on(run: Any, steps: int) -> list[str]:
    if run.failure:
        return [f"It failed. {run.failure}"]
    texts = list(run.notices)
    if run.over_budget:
        texts.append(f"It took {run.steps:,.0f} steps, over the budget of {steps:,}, and is left out of the summary.")
    if run.steps == 0:
        texts.append("No step was counted. Only envs of cbp-gym in the learner's own process count.")
    if pd.isna(run.skill):
        texts.append("It has no skill, since a fixed rate is optimal here, and is left out of the summary.")
    return texts
