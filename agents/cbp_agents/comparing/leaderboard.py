"""The leaderboard: every tuned learner on every id over several seeds, as one resumable sweep."""

import hashlib
import importlib.metadata
import platform
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cbp_agents.catalogue import LEARNERS, usual_learners, weights_folder
from cbp_agents.learning.practice import practice_problem
from cbp_agents.learning.saving import load, save
from cbp_agents.learning.settings import SB3_DEFAULTS, Settings, tuned
from cbp_agents.learning.training import train_with
from cbp_baselines import evaluate, sweep
from cbp_baselines.report.tables import write_csv
from cbp_gym import files
from cbp_gym.envs.unwrapping import problem_of, unwrap
from cbp_gym.errors import InputError
from cbp_gym.registry import IDS

FORMAT_VERSION = 1
_LIBRARIES = ("cbp-gym", "gymnasium", "stable-baselines3", "torch", "numpy", "numba")
_RESULT_FILES = ("leaderboard.json", "leaderboard.csv", "runs.csv")
_RESAMPLES = 5000


def _settings(id: str, learner: str, settings: str) -> Settings:
    return tuned(learner, practice_problem(problem_of(id))) if settings == "tuned" else SB3_DEFAULTS[learner]


def planned_runs() -> list[dict[str, Any]]:
    """Each run names a digest of its settings, so that a folder from other settings is never resumed."""
    entries = [(env_id, learner, "tuned") for env_id in IDS for learner in usual_learners(problem_of(env_id))]
    entries += [("CBP-v0", learner, "default") for learner in LEARNERS]
    return [
        {"id": env_id, "learner": learner, "settings": kind, "seed": seed, "digest": digest}
        for env_id, learner, kind in entries
        for digest in [hashlib.sha256(repr(_settings(env_id, learner, kind)).encode()).hexdigest()[:8]]
        for seed in range(5 if problem_of(env_id).machines == 1 else 3)
    ]


def _agent_folder(out: Path, id: str, learner: str, settings: str, seed: int) -> Path:
    return out / "agents" / f"{learner}-{id}-{settings}-{seed}"


def train_entry(out: Path, id: str, learner: str, settings: str, seed: int, digest: str) -> dict[str, Any]:
    model = train_with(learner, unwrap(id), practice_problem(problem_of(id)), _settings(id, learner, settings), seed)
    save(model, _agent_folder(out, id, learner, settings, seed))
    costs = {name: vars(model)["cbp_training"][name] for name in ("steps", "cpu_seconds", "machines_in_training")}
    return {**evaluate(model, id).to_dict(), **costs}


def summarise(runs: pd.DataFrame) -> list[dict[str, Any]]:
    """A row an entry. The median seed is the lower one where a failure leaves an even number."""
    entries = []
    for (env_id, learner, settings), group in runs.groupby(["id", "learner", "settings"], sort=False):
        done = group.dropna(subset="value").sort_values("value")
        median = done.iloc[(len(done) - 1) // 2] if len(done) else pd.Series(np.nan, runs.columns)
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
                "median_seed": median["seed"],
                **{
                    name: median[name]
                    for name in (
                        "value",
                        "error",
                        "method",
                        "optimum",
                        "optimum_is_bound",
                        "steps",
                        "machines_in_training",
                    )
                },
                "cpu_seconds": done["cpu_seconds"].median(),
            }
        )
    return entries


def interquartile_mean(by_id: list[Any]) -> dict[str, float]:
    """Over all runs, with each id weighing the same, and a 95% interval from resampling seeds within each id."""
    common, random = np.lcm.reduce([len(skills) for skills in by_id]), np.random.default_rng(0)

    def of(samples: list[Any]) -> Any:
        return stats.trim_mean(
            np.hstack([np.repeat(each, 4 * common // each.shape[-1], axis=-1) for each in samples]), 0.25, axis=-1
        )

    low, high = np.percentile(of([random.choice(skills, (_RESAMPLES, len(skills))) for skills in by_id]), [2.5, 97.5])
    return {"interquartile_mean": float(of([np.asarray(skills) for skills in by_id])), "low": low, "high": high}


def _across_ids(runs: pd.DataFrame) -> list[dict[str, Any]]:
    """Each learner on the ids that all learners ran, and on all of its own if those are more."""
    runs = runs[runs["settings"] == "tuned"].dropna(subset="skill")
    own = {learner: set(group["id"]) for learner, group in runs.groupby("learner")}
    shared = set.intersection(*own.values())
    return [
        {
            "learner": learner,
            "ids": len(ids),
            **interquartile_mean(
                [runs["skill"][(runs["learner"] == learner) & (runs["id"] == each)].to_numpy() for each in sorted(ids)]
            ),
        }
        for learner in own
        for ids in ([shared] if own[learner] == shared else [shared, own[learner]])
    ]


def run_leaderboard(
    out: Path, jobs: int = 1, scheduler: str | None = None, publish: Path | None = None
) -> dict[str, Any]:
    if publish and not (publish / "agents" / "cbp_agents").is_dir():
        raise InputError(f"{publish} is not a checkout of cbp-gym. Pass the folder that holds pyproject.toml.")
    runs = sweep(partial(train_entry, out), planned_runs(), out=out, jobs=jobs, scheduler=scheduler)
    if "value" not in runs:
        raise InputError(f"Every run failed. {out / 'results.csv'} holds the reasons.")
    board: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "versions": {
            "python": platform.python_version(),
            **{name: importlib.metadata.version(name) for name in _LIBRARIES},
        },
        "entries": summarise(runs),
        "skill_across_ids": _across_ids(runs),
    }
    files.write_file(out / "leaderboard.json", files.to_json(board))
    write_csv(out / "leaderboard.csv", pd.DataFrame(board["entries"]), digits=6)
    write_csv(out / "runs.csv", runs, digits=9)
    if publish:
        for entry in board["entries"]:
            if entry["settings"] == "tuned" and entry["failures"] < entry["seeds"]:
                model = load(_agent_folder(out, entry["id"], entry["learner"], "tuned", int(entry["median_seed"])))
                save(
                    model, weights_folder(publish / "agents" / "cbp_agents" / "weights", entry["learner"], entry["id"])
                )
        for name in _RESULT_FILES:
            with files.staged(publish / "agents" / "results" / name) as scratch:
                shutil.copyfile(out / name, scratch)
    return board
