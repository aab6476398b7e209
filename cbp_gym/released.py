"""Load the envs that release 0.1 pickled. Those of release 0.2 have today's attributes.

The episodes are written into a new `Batch`, so that they go on from the same state with the same random draws.
Problems and scenarios need no migration: each field that they lack has a default on the class.
"""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from cbp_gym.dynamics.batch import Batch
from cbp_gym.dynamics.fresh import FreshArrays

# The lines of release 0.1's `reals` and `counts`, by their names in `Episodes`. After them come the machines' lines.
_REALS = ("time_left", "later_intervals", "exposure", "reward", "duration", "output")
_REALS_OF_A_MACHINE = ("rate", "wear", "base_rate", "hazard_left", "time_to_shock")
_COUNTS = ("seed", "episode", "key")
_FIRST_LEVEL = 4


class Upgradable:
    """An env that takes on today's attributes as it is unpickled.

    It has no `__getstate__`, which scoring would take for a user's own way of copying the env.
    """

    def __setstate__(self, state: Any) -> None:
        if hasattr(super(), "__setstate__"):  # A user's subclass may list a base such as `EzPickle` after the env.
            super().__setstate__(state)  # type: ignore[misc]
        else:
            _set_attributes(self, state)
        if "problem" in vars(self):  # It is a property today.
            _upgrade_env(self)


def _set_attributes(env: Any, state: Any) -> None:
    """As pickle does for a class with no `__setstate__`. With `__slots__`, the state is a pair."""
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    vars(env).update(attributes)
    for name, value in slots.items():
        setattr(env, name, value)


def _upgrade_env(env: Any) -> None:
    state = vars(env)
    state["_problem"] = state.pop("problem")
    if "possible_agents" in state:  # PettingZoo's, whose inner env has been upgraded already
        state["_frames"] = []
        return
    is_single = "_usual_shape" in state
    state["_batch"] = _rebuilt_batch(vars(state["_batch"]), direct=not is_single)
    if state["_recorder"]:
        _upgrade_recorder(vars(state["_recorder"]))
    if is_single:
        state["_unchecked_shape"] = state.pop("_usual_shape")
        _keep_to_own_episodes(state)
    elif "autoreset_mode" in state:  # Gymnasium's vector env. The Stable-Baselines3 adapter needs no more.
        _upgrade_vector_env(env)
        _keep_to_own_episodes(state)


def _rebuilt_batch(old: dict[str, Any], direct: bool) -> Batch:
    problem = old["problem"]
    batch = Batch(problem, old["rows"], direct=direct, is_env=True)
    batch.ended[:] = old["ended"]
    batch.endings = old["endings"]

    rows = slice(batch.rows)  # The lines may be padded.
    reals = old["reals"][:, rows]
    counts = old["counts"][:, rows]
    lines = {name: reals[line] for line, name in enumerate(_REALS)}
    lines |= {name: counts[line] for line, name in enumerate(_COUNTS)}
    of_machines = reals[len(_REALS) :]
    lines |= {name: of_machines[line :: len(_REALS_OF_A_MACHINE)] for line, name in enumerate(_REALS_OF_A_MACHINE)}
    lines |= {"level": counts[_FIRST_LEVEL:], "failure_level": problem.failure_level}

    episodes = batch.episodes()
    for name, values in lines.items():
        getattr(episodes, name)[..., rows] = values
    return batch


def _upgrade_recorder(state: dict[str, Any]) -> None:
    state["_problems"] = [state.pop("_problem")] * len(state["_steps"])


def _upgrade_vector_env(env: Any) -> None:
    state = vars(env)
    del state["_none"]
    state["_all_true"] = FreshArrays((env.num_envs,), bool, True)
    state["_all_false"] = FreshArrays((env.num_envs,), bool, False)
    state["_restarts_on_next_step"] = state.pop("_restarts")
    state["_restarts_on_same_step"] = env.autoreset_mode is AutoresetMode.SAME_STEP
    env._name_info(env.problem)


def _keep_to_own_episodes(state: dict[str, Any]) -> None:
    """In release 0.1 the episodes did not follow `np_random`. Give that their seed, or a reset would reseed them."""
    seed = state["_batch"].seeds()[0]
    if state.get("_np_random") is None:
        state["_np_random"] = np.random.default_rng(seed)
    state["_np_random_seed"] = seed
    state["_followed_seed"] = seed
