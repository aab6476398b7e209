"""`train`, which hands the work to the named learner."""

from typing import Any

from stable_baselines3.common.type_aliases import MaybeCallback

from cbp_agents.catalogue import learner_for
from cbp_gym import files
from cbp_gym.envs.unwrapping import EnvLike, problem_of


def train(
    algo: str,
    env: EnvLike,
    *,
    steps: int | None = None,
    seed: int = 0,
    n_envs: int | None = None,
    random_start: float | None = None,
    log_dir: files.PathLike | None = None,
    callback: MaybeCallback = None,
    **sb3_arguments: Any,
) -> Any:
    """Train an agent with tuned settings, on one thread. No solver's output enters training.

    Where the env caps the risk, the learner is charged a Lagrange multiplier for each failure, which it learns too.

    Args:
        algo: "ppo", "sac", "recurrent-ppo" or "model-based". The last is given the form of the model, and suits
            one known machine or a fleet.
        env: An id, a scenario file or an env. It is never stepped or changed: training runs on copies,
            without the wrappers that only record.
        steps: The length of training, by default the tuned one. PPO rounds it up to whole rollouts.
        seed: The same seed gives the same model, on the same machine and versions.
        n_envs: How many copies are stepped together, by default the tuned number.
        random_start: The share of training episodes that begin in a random state. The default is the env's own if
            that is set, and otherwise the tuned share. It must be 0 where the level is hidden.
        log_dir: The folder for TensorBoard logs. By default none are written.
        callback: As for Stable-Baselines3's `learn`. The model-based learner takes none.
        **sb3_arguments: Arguments of the Stable-Baselines3 class, which override the tuned ones. `policy_kwargs`
            are merged into those. The model-based learner takes only `updates`, its number of gradient steps.

    Returns:
        The last model, which takes `env`'s observations. Its `get_env()` pays the true profit from new machines,
        and its `learn` goes on with the scaled rewards, random starts and multiplier of training. A model-based agent
        has `predict` as such a model does, and neither of those two.

    Raises:
        InputError: An argument is unknown, or the algorithm cannot be trained on this env or under its wrappers.

    Example:
        >>> model = train("ppo", "CBP-v0", steps=1024, n_envs=16)
        >>> model.num_timesteps
        1024
    """
    learner = learner_for(algo, problem_of(env))
    options = {"n_envs": n_envs, "random_start": random_start, "log_dir": log_dir, "callback": callback}
    return learner.train(env, steps=steps, seed=seed, **options, **sb3_arguments)
