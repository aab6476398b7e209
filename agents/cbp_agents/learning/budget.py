"""The tuned learners, held to a budget of env steps."""

from collections.abc import Callable
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm

from cbp_agents.catalogue import learner_for
from cbp_agents.learning.copying import without_recorders
from cbp_agents.learning.settings import Settings
from cbp_agents.learning.surrogate import surrogate_problem
from cbp_agents.learning.watching import Watcher
from cbp_gym.envs.unwrapping import Unwrapped
from cbp_gym.model.problem import Problem

_CHECKPOINTS = 10
_SMALLEST_SHARE = 1 / 6  # Of a tuned rollout. Smaller ones cost much time, and gain little.
_FEWEST_ROLLOUTS = 50  # A small budget takes fewer envs, so that it has this many.


def budget_settings(algo: str, problem: Problem, budget: int) -> Settings:
    """The tuned settings, with their schedules shortened to end within `budget` steps."""
    learner: Any = learner_for(algo, problem)
    return _within_budget(learner.tuned(surrogate_problem(problem)), problem, budget)


def _within_budget(tuned: Settings, problem: Problem, budget: int) -> Settings:
    # Under a cap, each step of training has another beside it that measures the risk.
    steps = budget if problem.max_failure_probability is None else budget // 2
    if "n_steps" not in tuned.sb3:  # It is off-policy.
        n_envs = min(max(steps // _FEWEST_ROLLOUTS, 1), tuned.n_envs)
        return tuned.changed(n_envs=n_envs, steps=max(steps // n_envs, 1) * n_envs)
    # Smaller rollouts, in as many batches, keep up the number of updates.
    share = min(max(steps / tuned.steps, _SMALLEST_SHARE), 1)
    length = tuned.sb3["n_steps"]
    n_envs = max(min(round(share * tuned.n_envs), steps // (length * _FEWEST_ROLLOUTS)), 1)
    rollout = length * n_envs
    batch_size = tuned.sb3["batch_size"] * n_envs // tuned.n_envs
    return tuned.changed(n_envs=n_envs, batch_size=batch_size, steps=max(steps // rollout, 1) * rollout)


def train_on_budget(
    algo: str, env: Unwrapped, budget: int, seed: int, report: Callable[[BaseAlgorithm], None]
) -> BaseAlgorithm:
    """The last model of one run. `report` is given a model for `env` at evenly spaced checkpoints."""
    learner: Any = learner_for(algo, env.problem)
    env = without_recorders(env)
    surrogate, tuned = learner.tuned_under_wrappers(env, {})
    settings = _within_budget(tuned, env.problem, budget)

    def measure(model: Any) -> None:
        if model.num_timesteps < settings.steps:  # The last model is scored in full.
            report(model.for_whole_fleet())

    watcher = Watcher(show=lambda share_done: None, measure=measure, checkpoints=_CHECKPOINTS)
    model: BaseAlgorithm = learner.train_with(env, surrogate, settings, seed, watcher)
    return model
