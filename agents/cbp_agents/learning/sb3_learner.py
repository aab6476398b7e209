"""What the learners from Stable-Baselines3 share. A learner sees only the env: nothing here imports a solver."""

import inspect
import os
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import gymnasium as gym
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import MaybeCallback

from cbp_agents.learning.budget import within_budget
from cbp_agents.learning.copying import own_layers, without, without_recorders
from cbp_agents.learning.lagrange import LagrangeMultiplier
from cbp_agents.learning.lean_torch import lean_torch
from cbp_agents.learning.plain_data import describe_model, rebuild_model
from cbp_agents.learning.record import new_record
from cbp_agents.learning.schedules import FallingNoise
from cbp_agents.learning.settings import Settings
from cbp_agents.learning.surrogate import surrogate_problem, with_random_start
from cbp_agents.learning.two_envs import EnvPair, WithTwoEnvs, listed
from cbp_agents.learning.vec_env import LearnerView, build_vec_env
from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.envs.layers import only_rewards
from cbp_gym.envs.unwrapping import EnvLike, Unwrapped, shaping_wrappers, unwrap
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.registry import IDS

_OWN_ARGUMENTS = ("steps", "seed", "n_envs", "random_start", "log_dir", "callback")


class SB3Learner(ABC):
    """A `Learner` around one of Stable-Baselines3's algorithms.

    Attributes:
        requirement: What it asks of a problem, for the message where `supports` is false.
        algorithm: Its class, with `WithTwoEnvs` mixed in.
        plain_algorithm: Stable-Baselines3's own class, whose models can be saved too.
        plain_network: Its policy for any observations, as a class or by Stable-Baselines3's name.
        fleet_network: Its policy class whose weights are shared across a fleet's machines, if it has one.
        for_any_machine: Settings that serve one known machine, whatever its curves. The others are changes to them.
        untuned: Stable-Baselines3 as it comes, for more CPU time than the tuned settings take.
        log_interval: How many rollouts or episodes pass between two lines of its log.
        arguments_without_env: What its class needs, to be built with no env.
    """

    name: str
    requirement = ""
    algorithm: Any
    plain_algorithm: type
    plain_network: str | type = "MlpPolicy"
    fleet_network: type | None
    for_any_machine: Settings
    untuned: Settings
    log_interval: int
    arguments_without_env: ClassVar[dict[str, Any]] = {}

    def supports(self, problem: Problem) -> bool:
        return True

    def why_unsupported(self, problem: Problem) -> str | None:
        return None if self.supports(problem) else self.requirement

    def is_tuned_for(self, problem: Problem) -> bool:
        return self.supports(problem)

    @abstractmethod
    def tuned(self, problem: Problem) -> Settings:
        """The settings for training on `problem` itself."""

    def train(
        self,
        env: EnvLike,
        *,
        steps: int | None,
        seed: int,
        n_envs: int | None = None,
        random_start: float | None = None,
        log_dir: files.PathLike | None = None,
        callback: MaybeCallback = None,
        **sb3_arguments: Any,
    ) -> BaseAlgorithm:
        unwrapped = without_recorders(unwrap(env))
        self._check_arguments(sb3_arguments)
        settings = self._tuned_under_wrappers(unwrapped, sb3_arguments)
        if random_start is None:
            random_start = unwrapped.problem.random_start or settings.random_start
        if log_dir is not None:
            sb3_arguments = {"tensorboard_log": os.fspath(log_dir), **sb3_arguments}
        settings = settings.changed(
            steps=settings.steps if steps is None else checks.whole("steps", steps, 1, 10**12),
            n_envs=settings.n_envs if n_envs is None else checks.whole("n_envs", n_envs, 1, checks.MAX_ROWS),
            random_start=checks.number("random_start", random_start, 0, 1),
            **sb3_arguments,
        )
        return self._train_on(unwrapped, self._surrogate(unwrapped, sb3_arguments), settings, seed, callback)

    def settings_for(self, env: Unwrapped, budget: int | None = None) -> Settings:
        tuned = self._tuned_under_wrappers(env, {})
        return tuned if budget is None else within_budget(tuned, env.problem, budget)

    def train_with(
        self, env: Unwrapped, settings: Settings, seed: int, callback: MaybeCallback = None
    ) -> BaseAlgorithm:
        return self._train_on(env, self._surrogate(env, {}), settings, seed, callback)

    def _train_on(
        self, env: Unwrapped, surrogate: Problem, settings: Settings, seed: int, callback: MaybeCallback = None
    ) -> BaseAlgorithm:
        """Train on `surrogate` under `env`'s wrappers, and return a model for `env`."""
        seed = checks.whole("seed", seed, 0, 2**32 - 1)
        _check_wrappers(env)
        if settings.noise:
            callback = [FallingNoise(*settings.noise), *listed(callback)]
        with lean_torch():
            # It is built first, since building a model seeds the global generators.
            is_smaller = surrogate.machines < env.problem.machines
            whole = self._build(env, env.problem, settings.on_one_env(), seed) if is_smaller else None
            model = self._build(env, surrogate, settings, seed)
            model.log_name = self.name
            model.cbp_training = new_record(env, surrogate, surrogate, seed)
            if whole:
                whole.cbp_training = new_record(env, env.problem, surrogate, seed)
                model.stand_in_for(whole)
            model.learn(settings.steps, callback, log_interval=self.log_interval)
        return model.for_whole_fleet()

    def owns(self, model: Any) -> bool:
        return isinstance(model, self.plain_algorithm)

    def to_arrays(self, model: BaseAlgorithm) -> tuple[dict[str, Any], dict[str, Array]]:
        description = describe_model(model, self._networks())
        return description, {name: tensor.cpu().numpy() for name, tensor in model.policy.state_dict().items()}

    def from_arrays(self, description: dict[str, Any], arrays: dict[str, Array]) -> BaseAlgorithm:
        model = rebuild_model(description, self.algorithm, self._networks(), self.arguments_without_env)
        model.policy.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()})
        if _env_can_be_rebuilt(description["training"]):
            vars(model)["make_env_pair"] = partial(self._rebuild_envs, description["training"], model.action_space)
        return model

    def _rebuild_envs(self, training: dict[str, Any], action_space: gym.Space[Any]) -> EnvPair:
        """One row of the env in a saved agent's record, with the tuned aids in case the agent learns on."""
        problem = IDS[training["id"]].variant.parse(training["arguments"])
        settings = replace(self.tuned(problem), n_envs=1)
        if isinstance(action_space, gym.spaces.Box):
            settings = replace(settings, action_range=float(action_space.high.max()))
        pair = _env_pair(unwrap(problem), problem, settings, training.get("multiplier"))
        pair.seed(training["seed"])
        return pair

    def _networks(self) -> dict[str, type]:
        """The policy classes that can be stored, by their name in a saved agent."""
        networks = {"mlp": self.algorithm.policy_aliases["MlpPolicy"]}
        if self.fleet_network:
            networks["fleet"] = self.fleet_network
        return networks

    def _arguments(self, settings: Settings) -> dict[str, Any]:
        """The arguments of `algorithm`."""
        return settings.sb3_arguments()

    def _check_arguments(self, sb3_arguments: dict[str, Any]) -> None:
        accepted = [name for name in inspect.signature(self.algorithm).parameters if name not in ("env", "seed")]
        for name in sb3_arguments:
            if name not in accepted:
                raise unknown_name("argument", name, [*_OWN_ARGUMENTS, *accepted])
        for name in ("batch_size", "n_steps"):
            if name in sb3_arguments:
                checks.whole(name, sb3_arguments[name], 1, 10**9)

    def _keeps_shared_network(self, env: Unwrapped, sb3_arguments: dict[str, Any]) -> bool:
        """That network reads the raw layout."""
        is_ruled_out = "policy" in sb3_arguments or sb3_arguments.get("use_sde") or shaping_wrappers(env)
        return bool(self.fleet_network and not is_ruled_out)

    def _surrogate(self, env: Unwrapped, sb3_arguments: dict[str, Any]) -> Problem:
        """The problem to train on. Only the shared network can move from a smaller fleet to the env's."""
        can_shrink = self._keeps_shared_network(env, sb3_arguments) and not own_layers(env)
        return surrogate_problem(env.problem) if can_shrink else env.problem

    def _tuned_under_wrappers(self, env: Unwrapped, sb3_arguments: dict[str, Any]) -> Settings:
        """The tuned settings, less those that the user's choices rule out."""
        surrogate = self._surrogate(env, sb3_arguments)
        if self.fleet_network and own_layers(env) and surrogate.machines > surrogate_problem(env.problem).machines:
            warnings.warn(
                f"Under {type(own_layers(env)[-1]).__name__} this trains on all {surrogate.machines} machines, which "
                "is far slower than on the usual small fleet. If it only records, train without it.",
                stacklevel=4,
            )
        settings = self.tuned(surrogate)
        if not self._keeps_shared_network(env, sb3_arguments):
            settings = settings.changed(policy=self.plain_network)
        if sb3_arguments.get("use_sde") or "log_std_init" in (sb3_arguments.get("policy_kwargs") or {}):
            settings = replace(settings, noise=None)
        if any(isinstance(wrapper, gym.ActionWrapper) for wrapper in shaping_wrappers(env)):
            settings = replace(settings, action_range=1.0)  # Only the env's own range is known to clip.
        return settings

    def _build(self, env: Unwrapped, problem: Problem, settings: Settings, seed: int) -> WithTwoEnvs:
        pair = _env_pair(env, problem, settings)
        arguments = {"device": "cpu", **self._arguments(settings)}
        model: WithTwoEnvs = self.algorithm(env=pair.for_training, seed=seed, **arguments)
        pair.seed(seed)
        model.set_env_pair(pair)
        return model


def _check_wrappers(env: Unwrapped) -> None:
    for wrapper in env.wrappers:
        if isinstance(wrapper, gym.wrappers.NormalizeObservation) and wrapper.update_running_mean:
            raise InputError(
                "Cannot train under NormalizeObservation: each copy of the env would keep statistics of its own, "
                "and the model none. Remove it, since observations already lie in [-1, 1]."
            )
        if isinstance(wrapper.action_space, gym.spaces.Box) and not wrapper.action_space.is_bounded():
            raise InputError(
                f"Cannot train under {type(wrapper).__name__}: Stable-Baselines3 needs bounded actions. "
                "Remove it, since the env clips actions itself."
            )


def _env_pair(env: Unwrapped, problem: Problem, settings: Settings, multiplier: float | None = None) -> EnvPair:
    """The env for evaluation also goes without the wrappers that change only rewards, so that it pays the profit."""
    training_problem = with_random_start(problem, settings.random_start)
    training_rows = build_vec_env(env, training_problem, settings.n_envs)
    evaluation_problem = replace(problem, random_start=0.0)
    evaluation_rows = build_vec_env(
        without(env, only_rewards), evaluation_problem, settings.n_envs, reports_profit=True
    )
    return EnvPair(
        for_evaluation=LearnerView(evaluation_rows, reach=settings.action_range),
        for_training=LearnerView(training_rows, reach=settings.action_range),
        reward_scale=settings.reward_scale(problem),
        multiplier=None if problem.max_failure_probability is None else LagrangeMultiplier(multiplier),
    )


def _env_can_be_rebuilt(training: dict[str, Any] | None) -> bool:
    """Whether a saved agent's record describes a plain env with no wrappers, whose id is registered here."""
    if training is None or training["wrappers"] or "env_class" in training:
        return False
    return training.get("id") in IDS
