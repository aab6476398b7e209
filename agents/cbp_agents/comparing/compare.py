"""`compare`: any learners on any envs and seeds at one budget, as a sweep."""

import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_agents.catalogue import LEARNERS, check_algo
from cbp_agents.comparing.comparison import Comparison, RunKey
from cbp_agents.comparing.envs import ComparedEnv, compared_envs
from cbp_agents.comparing.restating import restated
from cbp_agents.comparing.running import Learner, Runs, is_reference
from cbp_agents.comparing.shipped_runs import STANDARD_SEEDS, STANDARD_STEPS, shipped_run
from cbp_agents.comparing.task import CURVE_FIELDS
from cbp_baselines import Score
from cbp_baselines.optimum import best_fixed_rates
from cbp_baselines.report.tables import write_csv
from cbp_baselines.sweeps.runner import run_instances
from cbp_baselines.sweeps.store import Row
from cbp_baselines.theory import all_theories
from cbp_gym import files
from cbp_gym.errors import InputError, require_extra, unknown_name
from cbp_gym.model import checks

_ALLOWED_EXCESS = 0.05  # Of the budget
_MOST_SEEDS = 10_000
_KEYS = ("learner", "id", "seed")
_RUN_COLUMNS = (
    *_KEYS,
    *("steps", "cpu_seconds", "over_budget"),
    *(field.name for field in fields(Score)),
    *("fixed_rate_value", "reference", "shipped", "notices", "failure", "model_based"),
)


class RemarkWarning(UserWarning):
    """One of the `remarks` on a comparison."""


def compare(
    learners: Mapping[str, Learner],
    envs: Any = "CBP-v0",
    *,
    seeds: int | Sequence[int] = STANDARD_SEEDS,
    steps: int = STANDARD_STEPS,
    out: files.PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    keep_policies: bool = False,
    version: Any = None,
) -> Comparison:
    """Run each learner on each env and seed with the same budget, and score the policies against the optimum.

    A run that raises, returns no policy or takes over 5% more than its budget is named in a warning, and left out of
    the summary. The other runs are kept. One that breaks a cap on risk counts there with a skill of at most 0.

    Args:
        learners: By name, a function from a `Task` to a policy; a learner that `train` takes; or the name of a
            reference policy, such as "fixed-rate", which takes no steps. At the standard budget, "ppo", "sac" and
            "model-based" come from shipped runs for seeds 0 to 4. Otherwise they need the extra `train`.
        envs: One env, a list of them, or a dict from a name to an env or to a pair `(train on, score on)`. Each is an
            id, a scenario file, an env with any wrappers, or a function that makes one. Outside a pair, an env with
            contexts is scored on its test list.
        seeds: How many, from 0 up; or a list of them.
        steps: Each run's budget of env steps.
        out: A folder that stores each run as it finishes, and in the end this call's `runs.csv` and `curves.csv`.
            A later call runs only what it lacks, so seeds, envs and learners can be added.
        jobs: The number of processes, or −1 for one a core.
        scheduler: The address of a Dask scheduler, whose cluster does the work in place of `jobs`.
        keep_policies: Whether to keep a pickle of each new run's policy, for the result's `policy`.
        version: Any label for what the folder cannot see, such as a library or a data file. It refuses another.

    Returns:
        The `runs` and their `curves`, with `summary()`, `to_latex()` and `to_rliable()`.

    Raises:
        InputError: An argument is wrong; or `out` is in use, has other steps, or has another learner or env under
            one of these names.

    Example:
        >>> def rule_of_thumb(task):
        ...     task.make().step([0.0])
        ...     return lambda observations: -observations[:, :1]
        >>> result = compare({"mine": rule_of_thumb, "ppo": "ppo"}, ["CBP-v0"])
        >>> result.summary().loc["mine", ["interquartile_mean", "beats ppo"]].round(2).tolist()
        [0.04, 0.0]
    """
    learners = _checked_learners(learners)
    envs = compared_envs(envs)
    steps = checks.whole("steps", steps, 1, 10**12)
    keep_policies = checks.flag("keep_policies", keep_policies)
    seeds = _checked_seeds(seeds)
    plan = [(name, env, seed) for name in learners for env in envs for seed in seeds]

    rows = _shipped_rows(learners, envs, plan, steps)
    pending: list[Row] = [dict(zip(_KEYS, run, strict=True)) for run in plan if run not in rows]
    to_run = [learners[run["learner"]] for run in pending]
    if any(isinstance(each, str) and each in LEARNERS for each in to_run):
        require_extra("train", "torch", "stable_baselines3")
    with _working_folder(out) as folder:
        runs = Runs(learners, envs, steps, folder if keep_policies else None)
        stored_as = None if out is None else (out, runs.identity(pending, version))
        table, _ = run_instances(runs, pending, stored_as, jobs, scheduler)  # `remarks` names every failure.
        for row in table.to_dict("records"):
            rows[row["learner"], row["id"], row["seed"]] = {**row, "shipped": False}

        kept = {
            run: folder / row["policy_file"] for run, row in rows.items() if isinstance(row.get("policy_file"), str)
        }
        policies = {run: path.read_bytes() if out is None else path for run, path in kept.items()}
        result = Comparison(*_tabulate(_completed(rows, learners, envs, plan), steps), steps, policies)
        if out is not None:
            write_csv(folder / "runs.csv", result.runs)
            write_csv(folder / "curves.csv", result.curves)
    for text in remarks(result, steps):
        warnings.warn(text, RemarkWarning, stacklevel=2)
    return result


@contextmanager
def _working_folder(out: files.PathLike | None) -> Iterator[Path]:
    """`out` under its lock, or else a temporary one."""
    if out is None:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    else:
        with files.locked_folder(out, wait=False):
            yield Path(out).resolve()


def _checked_learners(learners: Any) -> dict[str, Learner]:
    if not (isinstance(learners, Mapping) and learners):
        raise InputError(f'learners must be a dict such as {{"mine": my_learner, "ppo": "ppo"}}, not {learners!r:.60}.')
    for name, learner in learners.items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"A learner's name must be text, not {name!r:.60}.")
        if not (isinstance(learner, str) or callable(learner)):
            raise InputError(f'The learner {name!r} must be a function of a task, "ppo" or "sac", not {learner!r:.60}.')
    return {name: checked_name(learner) if isinstance(learner, str) else learner for name, learner in learners.items()}


def checked_name(learner: str) -> str:
    """Of a tuned learner or of a reference policy."""
    with suppress(InputError):
        return check_algo(learner)
    references = list(dict.fromkeys(name for theory in all_theories() for name in theory.references))
    if learner.lower() not in references:
        raise unknown_name("learner", learner, [*LEARNERS, *references])
    return learner.lower()


def _checked_seeds(seeds: Any) -> list[int]:
    if not checks.is_list(seeds):
        return list(range(checks.whole("seeds", seeds, 1, _MOST_SEEDS)))
    listed = [
        checks.whole("A seed", seed, 0, 2**32 - 1) for seed in checks.listed("seeds", seeds, 1, _MOST_SEEDS, "seeds")
    ]
    if len(set(listed)) < len(listed):
        raise InputError(f"The seeds {listed} repeat, so a run would count twice. Give each seed once.")
    return listed


def _shipped_rows(
    learners: Mapping[str, Learner], envs: Mapping[str, ComparedEnv], plan: Sequence[RunKey], steps: int
) -> dict[RunKey, Row]:
    rows = {}
    for name, env, seed in plan:
        learner, env_id = learners[name], envs[env].plain_id
        if isinstance(learner, str) and env_id and (stored := shipped_run(learner, env_id, seed, steps)):
            rows[name, env, seed] = {**stored, "shipped": True}
    return rows


def _completed(
    rows: Mapping[RunKey, Row], learners: Mapping[str, Learner], envs: Mapping[str, ComparedEnv], plan: Sequence[RunKey]
) -> list[Row]:
    """In the plan's order, with each env's rows against one optimum."""
    completed = {}
    for name, env in envs.items():
        problem = env.scored_scenario.problem
        own = [run for run in plan if run[1] == name]
        fixed_rate_value = best_fixed_rates(problem).outcome.value
        for run, row in zip(own, restated([rows[run] for run in own], problem), strict=True):
            added = {"fixed_rate_value": fixed_rate_value, "reference": is_reference(learners[run[0]])}
            completed[run] = {**row, **added, **dict(zip(_KEYS, run, strict=True))}
    return [completed[run] for run in plan]


def _tabulate(rows: Sequence[Row], steps: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    runs = pd.DataFrame(rows, columns=_RUN_COLUMNS)
    runs["over_budget"] = runs["steps"] > (1 + _ALLOWED_EXCESS) * steps
    runs["model_based"] = runs["model_based"].eq(True)
    runs["notices"] = [each if isinstance(each, list) else [] for each in runs["notices"]]
    runs["feasible"] = pd.Series([None if pd.isna(each) else bool(each) for each in runs["feasible"]], dtype=object)
    runs["failure"] = pd.Series([each if isinstance(each, str) else None for each in runs["failure"]], dtype=object)
    figures = [field.name for field in fields(Score) if field.type in (float, float | None)]
    points = [
        {**{key: row[key] for key in _KEYS}, **point}
        for row in rows
        if isinstance(row.get("curve"), list)
        for point in row["curve"]
    ]
    curves = pd.DataFrame(points, columns=[*_KEYS, "steps", *CURVE_FIELDS])
    return runs.astype(dict.fromkeys(figures, float)), curves.astype(dict.fromkeys(CURVE_FIELDS, float))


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
    if run.feasible is False:
        texts.append("It breaks the cap on risk, so it counts in the summary with a skill of at most 0.")
    if run.steps == 0 and not run.reference:
        texts.append("No step was counted. Only envs of cbp-gym in the learner's own process count.")
    if pd.isna(run.skill):
        texts.append("It has no skill, since a fixed rate is optimal here, and is left out of the summary.")
    return texts
