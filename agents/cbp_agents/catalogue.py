"""Which learners there are, and which trained agents ship. Naming a learner needs no torch, and loading one does."""

import pkgutil
from importlib import resources
from pathlib import Path
from typing import Any, Protocol

from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, Unwrapped
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model.problem import Problem

MODEL_BASED = "model-based"
# Each learner's home, as `module:name`.
LEARNERS = {
    "ppo": "cbp_agents.learning.ppo:LEARNER",
    "sac": "cbp_agents.learning.sac:LEARNER",
    MODEL_BASED: "cbp_agents.learning.model_based.learner:LEARNER",
    "recurrent-ppo": "cbp_agents.learning.recurrent_ppo:LEARNER",
}
# These are usual only where the level is hidden. Elsewhere they are not even loaded, so their library may be missing.
_WITH_MEMORY = ("recurrent-ppo",)
WEIGHTS: Any = resources.files("cbp_agents") / "weights"  # A path, which may lead into a zip.


class Learner(Protocol):
    """An algorithm: where it applies, how it trains, and how its models become plain data and back."""

    name: str

    def why_unsupported(self, problem: Problem) -> str | None:
        """A message if it cannot be trained on this problem at all, and otherwise None."""

    def is_tuned_for(self, problem: Problem) -> bool:
        """Whether it does well enough there to be trained by default, and to join the leaderboard."""

    def train(self, env: EnvLike, *, steps: int | None, seed: int, **options: Any) -> Any:
        """The last model of one run. `options` are `cbp_agents.train`'s other arguments."""

    def settings_for(self, env: Unwrapped, budget: int | None = None) -> Any:
        """Its tuned settings, shortened to any `budget` of steps. They have `steps` and a `digest()`."""

    def train_with(self, env: Unwrapped, settings: Any, seed: int, callback: Any = None) -> Any:
        """As `train`, with such settings."""

    def owns(self, model: Any) -> bool:
        """Whether this model is of its algorithm."""

    def to_arrays(self, model: Any) -> tuple[dict[str, Any], dict[str, Array]]:
        """A description in JSON's types, and the weights by name."""

    def from_arrays(self, description: dict[str, Any], arrays: dict[str, Array]) -> Any:
        """The inverse of `to_arrays`."""


def check_algo(algo: str) -> str:
    """The learner's name as `LEARNERS` spells it."""
    name = str(algo).lower()
    if name not in LEARNERS:
        raise unknown_name("learner", algo, LEARNERS)
    return name


def learner_of(algo: str) -> Any:
    """The `Learner` of this name."""
    return pkgutil.resolve_name(LEARNERS[check_algo(algo)])


def learner_for(algo: str, problem: Problem) -> Learner:
    """The learner of this name, if it supports the problem."""
    learner: Learner = learner_of(algo)
    if reason := learner.why_unsupported(problem):
        raise InputError(reason)
    return learner


def usual_learners(problem: Problem) -> tuple[str, ...]:
    """The names of the learners that are tuned for this problem."""
    candidates = [name for name in LEARNERS if problem.hides_level or name not in _WITH_MEMORY]
    return tuple(name for name in candidates if learner_of(name).is_tuned_for(problem))


def weights_folder(root: Path, algo: str, env_id: str) -> Path:
    return root / f"{algo}-{env_id}"


def ships_agent(algo: str, env_id: str) -> bool:
    return bool(weights_folder(WEIGHTS, algo, env_id).is_dir())
