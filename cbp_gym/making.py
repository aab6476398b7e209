"""Make an environment from an id or a scenario file. The imports wait, to keep `import cbp_gym` quick."""

import os
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from cbp_gym.errors import require_extra

if TYPE_CHECKING:
    from cbp_gym.envs.parallel import ParallelFleetEnv


def make(id_or_path: str | os.PathLike[str], **arguments: Any) -> gym.Env[Any, Any]:
    """Make the environment of an id or a scenario file. `arguments` override those of either.

    Args:
        id_or_path: An id such as "CBP-v0", or the path of a scenario file.
        **arguments: The problem's arguments, such as `horizon` or `wear`. `render_mode` goes to Gymnasium.

    Returns:
        The env, as `gymnasium.make` wraps it. `env.unwrapped.scenario` holds its id and arguments.

    Raises:
        InputError: The id is unknown, the file is unreadable or malformed, or an argument is wrong.

    Example:
        >>> import cbp_gym
        >>> env = cbp_gym.make("CBP-v0", horizon=20)
        >>> observation, info = env.reset(seed=0)
        >>> info["time_left"]
        20.0
    """
    from cbp_gym.model.scenario import open_scenario

    render_mode = arguments.pop("render_mode", None)
    scenario = open_scenario(id_or_path).with_arguments(arguments)
    env = gym.make(scenario.id, render_mode=render_mode, **scenario.plain_arguments)
    vars(env.unwrapped)["scenario"] = scenario
    return env


def parallel_env(id: str | os.PathLike[str] = "CBP-Fleet-v0", **arguments: Any) -> "ParallelFleetEnv":
    """Make a PettingZoo parallel env of a fleet, with one agent a machine and a shared reward.

    Args:
        id: A fleet's id, or the path of its scenario file.
        **arguments: As for `make`.

    Returns:
        The env, whose agents are `machine_0` and up. Each sees the whole fleet, with its own machine first.

    Raises:
        InputError: The problem is not a fleet, or `make` refuses it.
        ImportError: PettingZoo, which the multiagent extra installs, is missing.

    Example:
        >>> import cbp_gym
        >>> env = cbp_gym.parallel_env("CBP-Fleet-v0")
        >>> observations, infos = env.reset(seed=0)
        >>> actions = {agent: env.action_space(agent).sample() for agent in env.agents}
        >>> observations, rewards, terminations, truncations, infos = env.step(actions)
        >>> list(rewards)
        ['machine_0', 'machine_1']
    """
    require_extra("multiagent", "pettingzoo")
    from cbp_gym.envs.parallel import ParallelFleetEnv
    from cbp_gym.envs.rendering import check_render_mode

    asked = arguments.pop("render_mode", None)
    drawn = "rgb_array" if asked == "rgb_array_list" else asked  # Gymnasium gives lists by a wrapper, which this lacks.
    check_render_mode(drawn)
    env = ParallelFleetEnv(make(id, render_mode=drawn, **arguments).unwrapped)
    env.render_mode = asked
    return env
