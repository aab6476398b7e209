"""The leaderboard: every tuned learner on every id over several seeds.

It is a comparison in which each learner sets its own budget, and whose agents are kept.
"""

import importlib.metadata
import platform
import shutil
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_agents.catalogue import learner_of, usual_learners, weights_folder
from cbp_agents.comparing.benchmark import TRAINING_COSTS
from cbp_agents.comparing.summary import restated, skill_across_ids, summarise
from cbp_agents.comparing.task import Task, run_learner
from cbp_agents.learning.practice import practice_problem
from cbp_agents.learning.saving import load, pack, save
from cbp_agents.learning.settings import Settings
from cbp_baselines import sweep
from cbp_baselines.report.tables import write_csv
from cbp_baselines.studies.pieces import Delivery
from cbp_baselines.studies.store import Row, begun_part, extend_grid
from cbp_gym import files
from cbp_gym.envs.unwrapping import problem_of, unwrap
from cbp_gym.errors import InputError
from cbp_gym.registry import IDS

FORMAT_VERSION = 1
_LIBRARIES = ("cbp-gym", "gymnasium", "stable-baselines3", "sb3-contrib", "torch", "numpy", "numba")
_RESULT_FILES = ("leaderboard.json", "leaderboard.csv", "runs.csv")
# Their entries come last, so that the others keep the places that they have in stored results.
_HARDER_IDS = ("CBP-Context-v0", "CBP-Memory-v0", "CBP-Safe-v0")
_RETUNED_IDS = ("CBP-v0", "CBP-Base-v0")
_RETUNED = "retuned"  # In an older folder, the label of a run with today's settings. So it overwrites no agent.
# Stored results and users' folders know these settings by another digest than that of their values.
_STORED_DIGESTS = {
    "726a2ff7": "ca2fc46b",
    "c5643d54": "33bc3442",
    "835bfaec": "1bf5a475",
    "48d985ac": "b6eb7093",
    "177b1f04": "784455bf",
    "7a0b3c92": "2f1f6ad4",
    "5a88d972": "659fda38",
    "fab29b33": "a8289058",
    "f6a81b69": "5bfa74d9",
}


def planned_runs() -> list[Row]:
    """Each run names a digest of its settings, so that a folder from other settings is never resumed."""
    return _runs_with(_settings)


def _runs_with(settings_of: Callable[[str, str, str], Settings]) -> list[Row]:
    entries = _entries([env_id for env_id in IDS if env_id not in _HARDER_IDS], "tuned")
    entries += _entries(["CBP-v0"], "default")
    entries += _entries(_HARDER_IDS, "tuned")
    runs = []
    for env_id, learner, settings in entries:
        digest = _digest(settings_of(env_id, learner, settings))
        seeds = 5 if problem_of(env_id).machines == 1 and env_id not in _HARDER_IDS else 3
        for seed in range(seeds):
            runs.append({"id": env_id, "learner": learner, "settings": settings, "seed": seed, "digest": digest})
    return runs


def _entries(env_ids: Sequence[str], settings: str) -> list[tuple[str, str, str]]:
    return [(env_id, learner, settings) for env_id in env_ids for learner in usual_learners(problem_of(env_id))]


def _digest(settings: Settings) -> str:
    return _STORED_DIGESTS.get(settings.digest(), settings.digest())


def _plan_for(out: Path) -> list[Row]:
    """Today's runs. Or for a folder that was begun with the first release's settings, those and then the retuned."""
    todays = planned_runs()
    first = _runs_with(_first_settings)
    extended = first + [run | {"settings": _RETUNED} for run in todays if run not in first]
    is_older = begun_part(out, todays) is None and begun_part(out, extended) is not None
    return extended if is_older else todays


def train_entry(out: Path, id: str, learner: str, settings: str, seed: int, digest: str) -> Delivery:
    """Train one planned run. Returns its score and its costs, with the agent for the sweep to save in `out`."""
    chosen = _first_settings(id, learner, settings)
    if _digest(chosen) != digest:
        chosen = _settings(id, learner, settings)

    def train(task: Task) -> Any:
        return learner_of(learner).train_with(unwrap(id), practice_problem(problem_of(id)), chosen, task.seed)

    run = run_learner(train, Task(id, seed, chosen.steps))
    costs = {name: run.policy.cbp_training[name] for name in TRAINING_COSTS}
    save_agent = partial(pack(run.policy).write, _agent_folder(out, id, learner, settings, seed))
    return Delivery({**run.score.to_dict(), **costs}, save_agent)


def run_leaderboard(
    out: Path, jobs: int = 1, scheduler: str | None = None, publish: Path | None = None, extend: bool = False
) -> dict[str, Any]:
    """Run or resume the sweep in `out`, and write its results there and into the checkout `publish`.

    A folder that was begun with fewer runs keeps to those, unless it is to be extended or published.
    """
    if publish and not (publish / "agents" / "cbp_agents").is_dir():
        raise InputError(f"{publish} is not a checkout of cbp-gym. Pass the folder that holds pyproject.toml.")
    all_runs = _plan_for(out)
    if extend or publish:
        extend_grid(out, all_runs)
    plan = begun_part(out, all_runs) or all_runs
    if plan != all_runs:
        warnings.warn(
            f"{out} was begun before the last {len(all_runs) - len(plan)} runs joined the leaderboard, so they "
            "are left out. Pass --extend to train them too.",
            stacklevel=2,
        )
    runs = sweep(partial(train_entry, out), plan, out=out, jobs=jobs, scheduler=scheduler)
    if "value" not in runs:
        raise InputError(f"Every run failed. {out / 'results.csv'} holds the reasons.")
    board = write_results(_latest(runs), library_versions(), out)
    if publish:
        _publish(board["entries"], plan, out, publish / "agents")
    return board


def _latest(runs: pd.DataFrame) -> pd.DataFrame:
    """Each retuned run takes the place of the tuned one that it supersedes."""
    runs = runs.replace({"settings": {_RETUNED: "tuned"}})
    places = runs.groupby(["id", "learner", "settings", "seed"], sort=False).ngroup()
    return runs.set_index(places)[~places.duplicated(keep="last").to_numpy()].sort_index().reset_index(drop=True)


def library_versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: importlib.metadata.version(name) for name in _LIBRARIES}}


def write_results(runs: pd.DataFrame, versions: dict[str, str], out: Path) -> dict[str, Any]:
    """Write the result files of these runs, restated against today's optima. Returns `leaderboard.json`'s content."""
    runs = restated(runs)
    board: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "versions": versions,
        "entries": summarise(runs),
        "skill_across_ids": skill_across_ids(runs),
    }
    files.write_file(out / "leaderboard.json", files.to_json(board))
    write_csv(out / "leaderboard.csv", pd.DataFrame(board["entries"]), digits=6)
    write_csv(out / "runs.csv", runs, digits=9)
    return board


def _settings(env_id: str, learner: str, settings: str) -> Settings:
    chosen = learner_of(learner)
    found: Settings = chosen.untuned if settings == "default" else chosen.tuned(practice_problem(problem_of(env_id)))
    return found


def _first_settings(env_id: str, learner: str, settings: str) -> Settings:
    """Those of release 0.1.0, with which its folders are resumed."""
    if settings == "tuned" and env_id in _RETUNED_IDS:
        found: Settings = learner_of(learner).for_any_machine
        return found
    return _settings(env_id, learner, settings)


def _agent_folder(out: Path, env_id: str, learner: str, settings: str, seed: int) -> Path:
    return out / "agents" / f"{learner}-{env_id}-{settings}-{seed}"


def _publish(entries: list[dict[str, Any]], plan: list[Row], out: Path, agents_folder: Path) -> None:
    """Ship each tuned entry's median agent, and the results. A missing agent leaves the checkout as it was."""
    retuned = {(run["id"], run["learner"]) for run in plan if run["settings"] == _RETUNED}
    models = {}
    for entry in entries:
        if entry["settings"] == "tuned" and entry["failures"] < entry["seeds"]:
            settings = _RETUNED if (entry["id"], entry["learner"]) in retuned else "tuned"
            trained = _agent_folder(out, entry["id"], entry["learner"], settings, int(entry["median_seed"]))
            shipped = weights_folder(agents_folder / "cbp_agents" / "weights", entry["learner"], entry["id"])
            models[shipped] = load(trained)
    for shipped, model in models.items():
        save(model, shipped)
    for name in _RESULT_FILES:
        with files.staged(agents_folder / "results" / name) as scratch:
            shutil.copyfile(out / name, scratch)
