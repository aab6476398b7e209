"""The leaderboard's runs: today's, and those that a folder from an earlier release goes on with."""

from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from cbp_agents.catalogue import MODEL_BASED, learner_of, usual_learners
from cbp_agents.learning.settings import Settings
from cbp_baselines.sweeps.store import Row, begun_part
from cbp_gym.envs.unwrapping import problem_of, unwrap
from cbp_gym.registry import IDS

# Their entries come last, so that the others keep the places that they have in stored results.
_HARDER_IDS = ("CBP-Context-v0", "CBP-Memory-v0", "CBP-Safe-v0")
_MAINTENANCE_IDS = ("CBP-Maintenance-v0", "CBP-FleetMaintenance-v0", "CBP-Market-v0", "CBP-Shocks-v0", "CBP-Noisy-v0")
_LATER_IDS = _HARDER_IDS + _MAINTENANCE_IDS
_RETUNED_IDS = ("CBP-v0", "CBP-Base-v0")
RETUNED = "retuned"  # In an older folder, the label of a run with today's settings. So it overwrites no agent.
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
    entries = _entries([env_id for env_id in IDS if env_id not in _LATER_IDS], "tuned")
    entries += _entries(["CBP-v0"], "default")
    entries += _entries(_LATER_IDS, "tuned")
    entries += [(env_id, MODEL_BASED, "tuned") for env_id in IDS if MODEL_BASED in usual_learners(problem_of(env_id))]
    runs = []
    for env_id, learner, settings in entries:
        digest = _digest(settings_of(env_id, learner, settings))
        seeds = 5 if problem_of(env_id).machines == 1 and env_id not in _LATER_IDS else 3
        for seed in range(seeds):
            runs.append({"id": env_id, "learner": learner, "settings": settings, "seed": seed, "digest": digest})
    return runs


def _entries(env_ids: Sequence[str], settings: str) -> list[tuple[str, str, str]]:
    """Those of the model-free learners."""
    pairs = [(env_id, learner) for env_id in env_ids for learner in usual_learners(problem_of(env_id))]
    return [(env_id, learner, settings) for env_id, learner in pairs if learner != MODEL_BASED]


def _digest(settings: Settings) -> str:
    return _STORED_DIGESTS.get(settings.digest(), settings.digest())


def plan_for(out: Path) -> list[Row]:
    """Today's runs. Or for a folder that was begun with the first release's settings, those and then the retuned."""
    todays = planned_runs()
    first = _runs_with(_first_settings)
    retuned = [run | {"settings": RETUNED} for run in todays if run not in first]
    # Release 0.2 extended folders without these.
    latest = [run for run in first if run["id"] in _MAINTENANCE_IDS or run["learner"] == MODEL_BASED]
    extended = [run for run in first if run not in latest] + retuned + latest
    is_older = begun_part(out, todays) is None and begun_part(out, extended) is not None
    return extended if is_older else todays


def _settings(env_id: str, learner: str, settings: str) -> Settings:
    chosen = learner_of(learner)
    found: Settings = chosen.untuned if settings == "default" else chosen.settings_for(unwrap(env_id))
    return found


def _first_settings(env_id: str, learner: str, settings: str) -> Settings:
    """Those of release 0.1.0, with which its folders are resumed."""
    if settings == "tuned" and env_id in _RETUNED_IDS and learner != MODEL_BASED:
        found: Settings = learner_of(learner).for_any_machine
        return found
    return _settings(env_id, learner, settings)


def settings_with_digest(env_id: str, learner: str, settings: str, digest: str) -> Settings:
    """Those of a planned run, which may be from an older folder."""
    first = _first_settings(env_id, learner, settings)
    return first if _digest(first) == digest else _settings(env_id, learner, settings)


def latest_runs(runs: pd.DataFrame) -> pd.DataFrame:
    """Each retuned run takes the place of the tuned one that it supersedes."""
    runs = runs.replace({"settings": {RETUNED: "tuned"}})
    places = runs.groupby(["id", "learner", "settings", "seed"], sort=False).ngroup()
    return runs.set_index(places)[~places.duplicated(keep="last").to_numpy()].sort_index().reset_index(drop=True)
