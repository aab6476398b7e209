"""Make an environment from an id or a scenario file. The imports wait, to keep `import cbp_gym` quick."""

import functools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import gymnasium as gym

from cbp_gym.errors import require_extra

if TYPE_CHECKING:
    from cbp_gym.envs.parallel import ParallelFleetEnv

F = TypeVar("F", bound=Callable[..., Any])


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


def _with_render_modes(make_parallel: F) -> F:
    """Gymnasium gives some modes by a wrapper, which a parallel env goes without.

    This is a decorator because users' sweep folders hold a digest of the function's own code.
    """

    @functools.wraps(make_parallel)
    def make_in_mode(*given: Any, **arguments: Any) -> Any:
        from cbp_gym.envs.rendering import check_render_mode

        if arguments.get("render_mode") != "rgb_array_list":
            check_render_mode(arguments.get("render_mode"))
            return make_parallel(*given, **arguments)
        env = make_parallel(*given, **arguments | {"render_mode": "rgb_array"})
        env.render_mode = "rgb_array_list"
        return env

    return cast(F, make_in_mode)


@_with_render_modes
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

    return ParallelFleetEnv(make(id, **arguments).unwrapped)
