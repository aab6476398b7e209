"""Make an environment from an id or a scenario file. The imports wait, to keep `import cbp_gym` quick."""

import os
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from cbp_gym.errors import require_extra

if TYPE_CHECKING:
    from cbp_gym.envs.parallel import ParallelFleetEnv


def make(id_or_path: str | os.PathLike[str], **arguments: Any) -> gym.Env[Any, Any]:
    """Make the environment of an id or a scenario file. `arguments` override those of either."""
    from cbp_gym.model.scenario import open_scenario

    render_mode = arguments.pop("render_mode", None)
    scenario = open_scenario(id_or_path).with_arguments(arguments)
    env = gym.make(scenario.id, render_mode=render_mode, **scenario.plain_arguments)
    vars(env.unwrapped)["scenario"] = scenario
    return env


def parallel_env(id: str | os.PathLike[str] = "CBP-Fleet-v0", **arguments: Any) -> "ParallelFleetEnv":
    """Make a PettingZoo parallel env of a fleet, with one agent a machine and a shared reward."""
    require_extra("multiagent", "pettingzoo")
    from cbp_gym.envs.parallel import ParallelFleetEnv

    return ParallelFleetEnv(make(id, **arguments).unwrapped)
