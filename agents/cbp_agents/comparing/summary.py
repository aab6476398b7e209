"""From a table with a row a run to the leaderboard's entries, and each learner's skill across ids."""

from typing import Any

import numpy as np
import pandas as pd

from cbp_agents.catalogue import MODEL_BASED
from cbp_agents.comparing.held_out import held_out, held_out_text
from cbp_agents.comparing.restating import restated
from cbp_agents.comparing.statistics import interquartile_mean, with_broken_caps_charged
from cbp_gym.envs.unwrapping import problem_of
from cbp_gym.model.scenario import open_scenario

_OF_MEDIAN_RUN = ("value", "error", "method", "optimum", "optimum_is_bound", "steps", "machines_in_training")
# Runs that were stored without these still count.
_OF_MEDIAN_RUN_IF_KNOWN = ("attainable", "attainable_gap")


def restated_by_id(runs: pd.DataFrame) -> pd.DataFrame:
    """The runs, with all of an id's set against the best optimum that is known by now."""
    rows: dict[Any, dict[str, Any]] = {}
    for env_id, of_id in runs.groupby("id", sort=False):
        scored_on = held_out(open_scenario(env_id)).problem
        rows |= dict(zip(of_id.index, restated(of_id.to_dict("records"), scored_on), strict=True))
    return pd.DataFrame([rows[index] for index in runs.index], runs.index)[runs.columns]


def summarise(runs: pd.DataFrame) -> list[dict[str, Any]]:
    """A row an entry. The median seed is the lower one where a failure leaves an even number."""
    entries = []
    for (env_id, learner, settings), group in runs.groupby(["id", "learner", "settings"], sort=False):
        done = group.dropna(subset="value").sort_values("regret", ascending=False)  # It charges for a broken cap.
        median_run = done.iloc[(len(done) - 1) // 2] if len(done) else pd.Series(np.nan, runs.columns)
        spreads = {
            f"{name}_{statistic}": done[name].agg(statistic)
            for name in ("gap", "skill")
            for statistic in ("median", "min", "max")
        }
        entries.append(
            {
                "id": env_id,
                "learner": learner,
                "settings": settings,
                "seeds": len(group),
                "failures": len(group) - len(done),
                **spreads,
                "median_seed": median_run["seed"],
                **{name: median_run[name] for name in _OF_MEDIAN_RUN},
                "cpu_seconds": done["cpu_seconds"].median(),
                **{name: median_run.get(name, np.nan) for name in _OF_MEDIAN_RUN_IF_KNOWN},
                "feasible": _all_feasible(done),
                "scored_on": held_out_text(problem_of(env_id)),
            }
        )
    return entries


def _all_feasible(runs: pd.DataFrame) -> bool | None:
    """Whether every run keeps the cap on risk. None where there is no cap."""
    if "feasible" not in runs or runs["feasible"].isna().all():
        return None
    return bool(runs["feasible"].eq(True).all())


def skill_across_ids(runs: pd.DataFrame) -> list[dict[str, Any]]:
    """Each learner on the ids that it shares with the others, and on all of its own if those are more.

    A learner has only its own line if it has a single id, or shares none with all the learners that have more. The
    model-based learner is given more than the others, so it does not narrow the ids on which they are compared.
    """
    tuned = with_broken_caps_charged(runs[runs["settings"] == "tuned"].dropna(subset="skill"))
    by_learner = dict(list(tuned.groupby("learner")))
    ids_by_learner = {learner: set(own_runs["id"]) for learner, own_runs in by_learner.items()}
    shared_ids = set(tuned["id"])
    of_model_free = [ids for learner, ids in ids_by_learner.items() if learner != MODEL_BASED]
    for ids in sorted(of_model_free, key=len, reverse=True):
        if len(ids) > 1 and ids & shared_ids:
            shared_ids &= ids
    lines = []
    for learner, own_runs in by_learner.items():
        own_ids = ids_by_learner[learner]
        id_sets = [shared_ids, own_ids] if shared_ids and shared_ids < own_ids else [own_ids]
        for ids in id_sets:
            skills = [own_runs["skill"][own_runs["id"] == env_id].to_numpy() for env_id in sorted(ids)]
            lines.append({"learner": learner, "ids": len(ids), **interquartile_mean(skills)})
    return lines
