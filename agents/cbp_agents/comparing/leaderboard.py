"""The leaderboard: every tuned learner on every id over several seeds.

It is a comparison in which each learner sets its own budget, and whose agents are kept.
"""

import importlib.metadata
import platform
import shutil
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_agents.catalogue import learner_of, weights_folder
from cbp_agents.comparing.benchmark import TRAINING_COSTS
from cbp_agents.comparing.leaderboard_plan import RETUNED, latest_runs, plan_for, settings_with_digest
from cbp_agents.comparing.summary import restated_by_id, skill_across_ids, summarise
from cbp_agents.comparing.task import Task, run_learner
from cbp_agents.learning.saving import load, pack, save
from cbp_baselines import sweep
from cbp_baselines.report.tables import write_csv
from cbp_baselines.sweeps.pieces import Delivery
from cbp_baselines.sweeps.store import Row, begun_part
from cbp_gym import files
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.errors import InputError

FORMAT_VERSION = 1
_LIBRARIES = ("cbp-gym", "gymnasium", "stable-baselines3", "sb3-contrib", "torch", "numpy", "numba")
_RESULT_FILES = ("leaderboard.json", "leaderboard.csv", "runs.csv")


def train_entry(out: Path, id: str, learner: str, settings: str, seed: int, digest: str) -> Delivery:
    """Train one planned run. Returns its score and its costs, with the agent for the sweep to save in `out`."""
    chosen = settings_with_digest(id, learner, settings, digest)

    def train(task: Task) -> Any:
        return learner_of(learner).train_with(unwrap(id), chosen, task.seed)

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
    all_runs = plan_for(out)
    begun = begun_part(out, all_runs)
    if begun is None and (out / "pieces").exists():  # Its agents would be written over.
        raise InputError(f"{out / 'sweep.json'} is another sweep's. Choose another folder, or remove that one.")
    plan = all_runs if extend or publish else begun or all_runs
    if plan != all_runs:
        warnings.warn(
            f"{out} was begun before the last {len(all_runs) - len(plan)} runs joined the leaderboard, so they "
            "are left out. Pass --extend to train them too.",
            stacklevel=2,
        )
    runs = sweep(partial(train_entry, out), plan, out=out, jobs=jobs, scheduler=scheduler)
    if "value" not in runs:
        raise InputError(f"Every run failed. {out / 'results.csv'} holds the reasons.")
    board = write_results(latest_runs(runs), library_versions(), out)
    if publish:
        _publish(board["entries"], plan, out, publish / "agents")
    return board


def library_versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: importlib.metadata.version(name) for name in _LIBRARIES}}


def write_results(runs: pd.DataFrame, versions: dict[str, str], out: Path) -> dict[str, Any]:
    """Write the result files of these runs, restated against today's optima. Returns `leaderboard.json`'s content."""
    runs = restated_by_id(runs)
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


def _agent_folder(out: Path, env_id: str, learner: str, settings: str, seed: int) -> Path:
    return out / "agents" / f"{learner}-{env_id}-{settings}-{seed}"


def _publish(entries: list[dict[str, Any]], plan: list[Row], out: Path, agents_folder: Path) -> None:
    """Ship each tuned entry's median agent, and the results. A missing agent leaves the checkout as it was."""
    retuned = {(run["id"], run["learner"]) for run in plan if run["settings"] == RETUNED}
    models = {}
    for entry in entries:
        if entry["settings"] == "tuned" and entry["failures"] < entry["seeds"]:
            settings = RETUNED if (entry["id"], entry["learner"]) in retuned else "tuned"
            trained = _agent_folder(out, entry["id"], entry["learner"], settings, int(entry["median_seed"]))
            shipped = weights_folder(agents_folder / "cbp_agents" / "weights", entry["learner"], entry["id"])
            models[shipped] = load(trained)
    for shipped, model in models.items():
        save(model, shipped)
    for name in _RESULT_FILES:
        with files.staged(agents_folder / "results" / name) as scratch:
            shutil.copyfile(out / name, scratch)
