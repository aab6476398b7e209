"""The tuned settings of Stable-Baselines3's learners, held to a budget of env steps."""

from cbp_agents.learning.settings import Settings
from cbp_gym.model.problem import Problem

_SMALLEST_SHARE = 1 / 6  # Of a tuned rollout. Smaller ones cost much time, and gain little.
_FEWEST_ROLLOUTS = 50  # A small budget takes fewer envs, so that it has this many.


def within_budget(tuned: Settings, problem: Problem, budget: int) -> Settings:
    """These settings, with their schedules shortened to end within `budget` steps."""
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
