"""The runs of a comparison as a sweep: what one run does, and how its folder knows the learners and the envs."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from cbp_agents.catalogue import LEARNERS
from cbp_agents.comparing.benchmark import is_model_based
from cbp_agents.comparing.envs import ComparedEnv, EnvSource
from cbp_agents.comparing.lookup import find_policy
from cbp_agents.comparing.released_folders import check_released_comparison
from cbp_agents.comparing.task import LearnerFunction, Task, run_learner
from cbp_baselines.sweeps import fingerprint
from cbp_baselines.sweeps.fingerprint import Fingerprint
from cbp_baselines.sweeps.pieces import Delivery
from cbp_baselines.sweeps.store import Identity, Part, Row, value_part
from cbp_baselines.values.snapshot import with_own_weights
from cbp_gym import files
from cbp_gym.envs.unwrapping import unwrap

POLICY_FOLDER = "policies"
_FUNCTION_NAME = "_run"  # By which released folders are known

Learner = LearnerFunction | str


def is_reference(learner: Learner) -> bool:
    return isinstance(learner, str) and learner not in LEARNERS


@dataclass(frozen=True)
class Runs:
    """A sweep's function.

    Attributes:
        learners: By name.
        envs: By name.
        steps: Each run's budget.
        policies_in: The folder under which to keep each run's policy, or None.
    """

    learners: Mapping[str, Learner]
    envs: Mapping[str, ComparedEnv]
    steps: int
    policies_in: Path | None = None

    __name__ = "compare"  # For the progress bar

    def __call__(self, learner: str, id: str, seed: int) -> Row | Delivery:
        env = self.envs[id]
        task = Task(env.plain_id or id, seed, self.steps, envs=env)
        run = run_learner(_function_of(self.learners[learner], env), task)
        costs = {"steps": run.steps, "cpu_seconds": run.cpu_seconds}
        row = {**costs, **run.score.to_dict(), "notices": run.notices, "curve": run.curve}
        if is_model_based(run.policy):
            row["model_based"] = True
        return row if self.policies_in is None else _with_policy(row, run.policy, self.policies_in)

    def identity(self, instances: Sequence[Row], version: Any) -> Identity:
        """Each learner and each env is a part of its own, so that any of them can join."""

        def places(key: str, name: str) -> list[int]:
            return [place for place, instance in enumerate(instances) if instance[key] == name]

        parts = [value_part("steps", self.steps), value_part("version", version)]
        renaming = "The folder is as it was: give it a new name, and the other rows are reused."
        for name, learner in self.learners.items():
            known = Fingerprint(learner) if isinstance(learner, str) else fingerprint.of_function(learner)
            parts.append(Part(f"the learner {name!r}", known, places("learner", name), renaming))
        for name, env in self.envs.items():
            for role, source in (("train on", env.train_on), ("score on", env.score_on)):
                parts.append(Part(f"the env to {role} of {name!r}", _of_source(source), places("id", name), renaming))
        return Identity(_FUNCTION_NAME, parts, partial(check_released_comparison, self.learners, self.envs, self.steps))


def _of_source(source: EnvSource | None) -> Fingerprint:
    """An env counts by what it is, however it was given."""
    if source is None:
        return Fingerprint("the same")
    return Fingerprint("another", fingerprint.digest(source.env_like({})))


def _function_of(learner: Learner, env: ComparedEnv) -> LearnerFunction:
    if not isinstance(learner, str):
        return learner
    if is_reference(learner):
        return lambda task: find_policy(learner, env.for_references())
    return partial(_train_tuned, learner, env.train_on)


def _train_tuned(algo: str, source: EnvSource, task: Task) -> Any:
    from cbp_agents.learning.watching import train_on_budget

    return train_on_budget(algo, unwrap(source.env_like({})), task.steps, task.seed, task.report)


def _with_policy(row: Row, policy: Any, folder: Path) -> Row | Delivery:
    """Its file is named by its content, so that a row never finds another run's."""
    try:
        pickled = cloudpickle.dumps(with_own_weights(policy))
    except Exception as error:
        return {**row, "notices": [*row["notices"], f"Its policy cannot be pickled, and is not kept: {error}"]}
    name = f"{POLICY_FOLDER}/{hashlib.sha256(pickled).hexdigest()[:24]}.pkl"
    return Delivery({**row, "policy_file": name}, partial(files.write_file, folder / name, pickled))


def run_tuned(algo: str, env_id: str, seed: int, steps: int) -> Row:
    """One run of a tuned learner, as it is shipped."""
    row = Runs({algo: algo}, {env_id: ComparedEnv(EnvSource(env_id))}, steps)(algo, env_id, seed)
    assert not isinstance(row, Delivery)
    return row
