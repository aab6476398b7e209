"""The settings of one training run."""

import hashlib
import json
from dataclasses import dataclass, field, fields, is_dataclass, replace
from statistics import fmean
from typing import Any

from cbp_gym.model.problem import Problem


@dataclass(frozen=True)
class Settings:
    """What a learner is trained with. One set serves a variant, whatever the env's arguments.

    Attributes:
        steps: The length of training, over all envs.
        n_envs: How many envs are stepped together.
        random_start: The share of episodes that begin in a random state.
        reward_size: Rewards are scaled so that the most a machine can earn or pay is this. None leaves them alone.
        action_range: The learner's actions range this many times as far as the env's, which clips them.
        noise: PPO's log standard deviation at the start and at the end. None lets PPO learn it.
        sb3: The arguments of the Stable-Baselines3 class.
    """

    steps: int
    n_envs: int = 1
    random_start: float = 0.0
    reward_size: float | None = None
    action_range: float = 1.0
    noise: tuple[float, float] | None = None
    sb3: dict[str, Any] = field(default_factory=lambda: {"policy": "MlpPolicy"})

    def changed(self, policy_kwargs: dict[str, Any] | None = None, **changes: Any) -> "Settings":
        """A copy with other fields or other arguments of the class. `policy_kwargs` are merged into the old ones."""
        own_changes = {name: changes.pop(name) for name in vars(self) if name in changes}
        network = dict(self.sb3.get("policy_kwargs", {}))
        if policy_kwargs and "optimizer_class" in policy_kwargs:
            network["optimizer_kwargs"] = {}  # Another optimiser does not take Adam's arguments.
        network.update(policy_kwargs or {})
        return replace(self, **own_changes, sb3={**self.sb3, **changes, "policy_kwargs": network})

    def on_one_env(self) -> "Settings":
        """A copy whose rollouts keep their size."""
        if "n_steps" not in self.sb3:
            return replace(self, n_envs=1)
        return self.changed(n_envs=1, n_steps=self.sb3["n_steps"] * self.n_envs)

    def sb3_arguments(self) -> dict[str, Any]:
        """A copy of `sb3`, since Stable-Baselines3 writes into its `policy_kwargs`."""
        return self.changed().sb3

    def reward_scale(self, problem: Problem) -> float:
        if not self.reward_size:
            return 1.0
        corrective_costs = [context.corrective_cost for context in problem.contexts] or [problem.cost_scale]
        return self.reward_size / (max(problem.profit_scale, fmean(corrective_costs)) * problem.machines)

    def digest(self) -> str:
        return digest_of(self)


def digest_of(settings: Any) -> str:
    """A hash of the values alone. Moving a class changes nothing, and neither does a new field at its default."""
    return hashlib.sha256(json.dumps(_values(settings), sort_keys=True).encode()).hexdigest()[:8]


def _values(value: Any) -> Any:
    """`value` in JSON's types, with a class by its bare name and every number as a float."""
    if isinstance(value, type):
        return value.__name__
    if is_dataclass(value):
        set_fields = [each.name for each in fields(value) if getattr(value, each.name) != each.default]
        return [type(value).__name__, {name: _values(getattr(value, name)) for name in set_fields}]
    if isinstance(value, dict):
        return {key: _values(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_values(each) for each in value]
    return float(value) if type(value) is int else value
