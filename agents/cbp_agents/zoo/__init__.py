"""The tuned settings as rl-zoo3 configs: `--conf-file cbp_agents.zoo.ppo`, `.sac` or `.recurrent_ppo`."""

from typing import Any

from cbp_agents.catalogue import learner_of
from cbp_gym.envs.unwrapping import problem_of
from cbp_gym.registry import IDS

__all__: list[str] = []


def config(algo: str) -> dict[str, dict[str, Any]]:
    return {env_id: _entry(algo, env_id) for env_id in IDS}


def _entry(algo: str, env_id: str) -> dict[str, Any]:
    problem = problem_of(env_id)
    settings = learner_of(algo).tuned(problem)
    view = {"reach": settings.action_range}
    aids = {"reward_scale": settings.reward_scale(problem), "random_start": settings.random_start}
    entry: dict[str, Any] = {
        **settings.sb3_arguments(),
        "n_envs": settings.n_envs,
        "n_timesteps": settings.steps,
        "learning_rate": f"lin_{settings.sb3['learning_rate'].start}",
        "vec_env_wrapper": [{"cbp_agents.learning.vec_env.LearnerView": view}],
        # Only callbacks are for training alone: `enjoy` applies a config's wrappers and `env_kwargs` too.
        "callback": [{"cbp_agents.learning.aids.TrainingAids": aids}],
    }
    if not isinstance(entry["policy"], str):
        entry["policy"] = f"{entry['policy'].__module__}.{entry['policy'].__name__}"
    if settings.noise:
        start, end = settings.noise
        entry["callback"].append({"cbp_agents.learning.schedules.FallingNoise": {"start": start, "end": end}})
    if problem.max_failure_probability is not None:
        entry["callback"].append({"cbp_agents.learning.lagrange.LagrangeMultiplier": {}})
    return entry
