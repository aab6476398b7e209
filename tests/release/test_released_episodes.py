"""A seed keeps its episodes, and a pickled env plays on.

A release's `trajectories.npz` holds what `record` returned under it. `envs.zip` holds what it pickled of each of
`PAUSED`, and `continuations.npz` what `play_on` then returned.
"""

import copy
import pickle
import zipfile
from collections import defaultdict
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils import EzPickle
from pettingzoo import ParallelEnv
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import cbp_gym
from cbp_agents import make_vec_env
from cbp_baselines import evaluate
from cbp_gym.envs.single import KnownRateEnv

DATA = Path(__file__).parents[1] / "data"
IDS = [
    "CBP-v0",
    "CBP-BangBang-v0",
    "CBP-Base-v0",
    "CBP-Unknown-v0",
    "CBP-Fleet-v0",
    "CBP-FleetAsym-v0",
    "CBP-Fleet10-v0",
    "CBP-Fleet100-v0",
]
MODES = {
    "defaults": {},
    "n_rates": {"n_rates": 4},
    "periodic": {"react_to_shocks": False, "n_intervals": 6},
    "random starts": {"random_start": 0.7},
}
CURVES = {"wear": {"points": [[0, 0], [0.3, 0.1], [1, 2]]}, "revenue": {"demand": 0.6, "penalty": 2, "bonus": 0.5}}
# Each case is an id, its arguments, and the options of its first reset.
CASES = {}
CASES["0.1"] = {f"{env_id}, {mode}": (env_id, MODES[mode], None) for env_id in IDS for mode in MODES} | {
    "points and a demand": ("CBP-v0", {**CURVES, "maintenance_cost": list(range(11))}, {"level": 3, "time_left": 9.2}),
    "a periodic failure": ("CBP-v0", {**CURVES, **MODES["periodic"], "base_rate": 3}, None),
    "the rate in view": ("CBP-Unknown-v0", {"observe_base_rate": True, "prior_cv": 2, "prior_mean": 3}, {"level": 4}),
    "a chosen rate": ("CBP-Unknown-v0", MODES["periodic"], {"exposure": 14, "base_rate": 5}),
    "a curve a machine": ("CBP-Fleet-v0", {"wear": [{"power": 0.5}, {"power": 1.7}]}, {"level": [10, 2]}),
}
CASES["0.2"] = {
    **{f"CBP-Context-v0, {mode}": ("CBP-Context-v0", MODES[mode], None) for mode in MODES},
    **{f"CBP-Safe-v0, {mode}": ("CBP-Safe-v0", MODES[mode], None) for mode in MODES},
    **{f"CBP-Memory-v0, {mode}": ("CBP-Memory-v0", MODES[mode], None) for mode in ("defaults", "n_rates")},
    "the test contexts": ("CBP-Context-v0", {"contexts": "test"}, None),
    "the shifted contexts": ("CBP-Context-v0", {"contexts": "shifted"}, None),
    "a fixed argument": ("CBP-Context-v0", {"base_rate": 3, "n_contexts": 7}, None),
    "a chosen context": (
        "CBP-Context-v0",
        {"vary": {"base_rate": [0.5, 4]}, "contexts": [{"base_rate": 1}, {"base_rate": 4}]},
        {"context": 1, "level": 2},
    ),
    "a failure under a cap": ("CBP-v0", {"max_failure_probability": 0.1, "base_rate": 5}, None),
    "a hidden failure": ("CBP-Memory-v0", {"base_rate": 5}, None),
}


def of_each_release(cases):
    return [(release, case) for release in cases for case in cases[release]]


def action(space, step):
    """Differs by step and machine, and goes past both ends of a continuous range. It uses no random generator."""
    counter = (step * step + 3 * step + 5 * np.arange(np.prod(space.shape, dtype=int))).reshape(space.shape)
    if isinstance(space, gym.spaces.Box):
        return np.float32(counter % 11 - 4.5) / 4
    return (counter + step // 3) % 4


def record(release, case):
    """Three episodes of one seed, as a column for the observation, the reward, each flag and each key of the info."""
    env_id, arguments, options = CASES[release][case]
    env = gym.make(env_id, **arguments)
    rows = []
    for first_reset in ({"seed": 11, "options": options}, {}, {}):
        observation, info = env.reset(**first_reset)
        reward, terminated, truncated = 0.0, False, False
        while True:
            rows.append({"observation": observation, "reward": reward, "ends": [terminated, truncated], **info})
            if terminated:
                break
            observation, reward, terminated, truncated, info = env.step(action(env.action_space, len(rows)))
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def assert_as_stored(played, release, file, case):
    with np.load(DATA / f"release_{release}" / file) as archive:
        stored = {name.split("/")[1]: archive[name] for name in archive if name.startswith(f"{case}/")}
    assert list(played) == list(stored)
    for key, column in stored.items():
        # The tolerances leave room for the last digit of another platform's logarithm.
        tolerance = 3e-7 if column.dtype == np.float32 else 1e-11
        np.testing.assert_allclose(played[key], column, rtol=tolerance, atol=tolerance, err_msg=key, strict=True)


@pytest.mark.parametrize(("release", "case"), of_each_release(CASES))
def test_a_seed_plays_its_released_episodes(release, case):
    assert_as_stored(record(release, case), release, "trajectories.npz", case)


def reset(env, seed=None):
    if not isinstance(env, VecEnv):
        return env.reset(seed=seed)
    if seed is not None:
        env.seed(seed)
    return env.reset()


def take_step(env, step):
    """What a step of any interface returns, and then the reset that it may call for."""
    if isinstance(env, VecEnv):
        return [env.step(action(gym.vector.utils.batch_space(env.action_space, env.num_envs), step))]
    if isinstance(env, ParallelEnv):
        actions = {agent: action(env.action_space(agent), step + place) for place, agent in enumerate(env.agents)}
        result = env.step(actions)
        return [result] if env.agents else [result, env.reset()]
    result = env.step(action(env.action_space, step))
    terminated = result[2]
    if not isinstance(env, gym.vector.VectorEnv):
        return [result, env.reset()] if terminated else [result]
    needs_reset = terminated.any() and env.metadata["autoreset_mode"] is gym.vector.AutoresetMode.DISABLED
    return [result, env.reset(options={"reset_mask": terminated})] if needs_reset else [result]


def arrays_in(result, path=""):
    """Each number or array in nested results, flat, by the keys and places that lead to it."""
    if isinstance(result, dict):
        for key, part in result.items():
            yield from arrays_in(part, f"{path}.{key}")
    elif isinstance(result, tuple):
        for place, part in enumerate(result):
            yield from arrays_in(part, f"{path}.{place}")
    elif isinstance(result, list) or np.asarray(result).dtype == object:
        for part in filter(lambda part: part is not None, result):
            yield from arrays_in(part, path)
    else:
        yield path, np.ravel(result)


def paused(make, *given, steps=3, seed=5, **arguments):
    """An env some steps into its episodes, which are short."""
    env = make(*given, **{"n_intervals": 6} | arguments)
    reset(env, seed)
    for step in range(steps):
        take_step(env, step)
    return env


def play_on(case, env):
    """The rest of the episodes and the next few, as a column for each part of the results."""
    if isinstance(env, tuple):  # `VecNormalize` pickles without its env.
        env, inner = env
        env.set_venv(inner)
    results = {"first reset": reset(env)} if "never reset" in case else {}
    for step in range(3, 45):
        for call, result in zip(("step", "reset"), take_step(env, step), strict=False):
            results.setdefault(call, []).append(result)
    columns = defaultdict(list)
    for path, array in arrays_in(results):
        columns[path].append(array)
    return {path: np.concatenate(columns[path]) for path in sorted(columns)}


def vector_env(env_id, rows=3, **arguments):
    return gym.make_vec(env_id, rows, **arguments)


def adapter(env_id, **arguments):
    return make_vec_env(gym.make(env_id, **arguments), 3, seed=8)


def normalised():
    env = paused(lambda **arguments: VecNormalize(adapter("CBP-v0", **arguments)))
    return env, env.venv


def with_statistics(env_id, **arguments):
    return gym.wrappers.NormalizeObservation(gym.wrappers.TimeLimit(gym.make(env_id, **arguments), 1000))


def with_own_generator():
    env = paused(gym.make, "CBP-v0")
    env.unwrapped.np_random = np.random.default_rng(1)
    return env


def just_ended():
    """Each row's next step begins an episode."""
    return paused(vector_env, "CBP-Fleet-v0", steps=6, react_to_shocks=False)


def in_curriculum(make, env_id, *changes):
    """Its running episodes began under earlier arguments."""
    env = paused(make, env_id)
    for changed in changes:
        env.unwrapped.set_arguments(**changed)
        for step in range(4 * (changed is not changes[-1])):
            take_step(env, step)
    return env


VARIANTS = ["CBP-v0", "CBP-Unknown-v0", "CBP-FleetAsym-v0"]
INTERFACES = {"single": gym.make, "vector": vector_env, "adapter": adapter}
DRAWN = {name: partial(paused, make, "CBP-v0", render_mode="rgb_array") for name, make in INTERFACES.items()} | {
    "parallel": partial(paused, cbp_gym.parallel_env, render_mode="rgb_array"),
}
PAUSED = {}
PAUSED["0.1"] = {
    **{f"{name}, {each}": partial(paused, make, each) for name, make in INTERFACES.items() for each in VARIANTS},
    **{f"periodic, {each}": partial(paused, gym.make, each, steps=2, react_to_shocks=False) for each in VARIANTS},
    **{f"{name}, n_rates": partial(paused, make, "CBP-v0", n_rates=4) for name, make in INTERFACES.items()},
    **{f"{name}, drawn": build for name, build in DRAWN.items()},
    **{f"{name}, not seeded": partial(paused, make, "CBP-v0", seed=None) for name, make in INTERFACES.items()},
    **{f"{name}, never reset": partial(make, "CBP-v0", n_intervals=6) for name, make in INTERFACES.items()},
    "parallel": partial(paused, cbp_gym.parallel_env, "CBP-FleetAsym-v0"),
    "parallel, n_rates": partial(paused, cbp_gym.parallel_env, n_rates=4, react_to_shocks=False),
    "parallel, never reset": partial(cbp_gym.parallel_env, n_intervals=6),
    "a scenario": partial(paused, cbp_gym.make, "CBP-v0", random_start=0.7, **CURVES),
    "the rate in view": partial(paused, gym.make, "CBP-Unknown-v0", observe_base_rate=True),
    "failed machines": partial(paused, gym.make, "CBP-Fleet10-v0", steps=9, failure_level=2),
    "wrappers": partial(paused, with_statistics, "CBP-v0"),
    "an own generator": with_own_generator,
    "same-step resets": partial(paused, vector_env, "CBP-Unknown-v0", autoreset_mode="SameStep"),
    "no autoreset": partial(paused, vector_env, "CBP-Fleet-v0", autoreset_mode="Disabled"),
    "just ended": just_ended,
    "a seed a row": partial(paused, vector_env, "CBP-v0", seed=[9, None, 4]),
    "padded rows": partial(paused, vector_env, "CBP-v0", rows=64, n_rates=4, react_to_shocks=False),
    "VecNormalize": normalised,
}
PAUSED["0.2"] = {
    **PAUSED["0.1"],
    **{
        f"{name}, {each}": partial(paused, make, each)
        for name, make in INTERFACES.items()
        for each in ("CBP-Memory-v0", "CBP-Safe-v0")
    },
    **{f"{name}, contexts": partial(paused, make, "CBP-Context-v0", n_contexts=5) for name, make in INTERFACES.items()},
    **{
        f"{name}, curriculum": partial(in_curriculum, make, "CBP-v0", {"base_rate": 4}, {"corrective_cost": 9})
        for name, make in INTERFACES.items()
    },
    "parallel, curriculum": partial(in_curriculum, cbp_gym.parallel_env, "CBP-Fleet-v0", {"demand": 1}),
}


def unpickled(release, case):
    with zipfile.ZipFile(DATA / f"release_{release}" / "envs.zip") as archive:
        return pickle.loads(archive.read(case))


@pytest.mark.slow
@pytest.mark.parametrize(("release", "case"), of_each_release(PAUSED))
def test_a_pickled_env_plays_on_as_its_release_did(release, case):
    assert_as_stored(play_on(case, unpickled(release, case)), release, "continuations.npz", case)


@pytest.mark.parametrize("case", ["single, drawn", "vector, not seeded", "adapter, CBP-Unknown-v0", "parallel"])
def test_an_upgraded_env_can_be_pickled_again(case):
    env = pickle.loads(pickle.dumps(unpickled("0.1", case)))
    assert_as_stored(play_on(case, env), "0.1", "continuations.npz", case)


@pytest.mark.slow
@pytest.mark.parametrize("release", PAUSED)
@pytest.mark.parametrize("name", ["single", "vector", "parallel"])
def test_a_pickled_env_draws_its_whole_episode(release, name):
    assert np.array_equal(unpickled(release, f"{name}, drawn").render(), DRAWN[name]().render())


@pytest.mark.parametrize("release", PAUSED)
def test_a_pickled_env_keeps_its_scenario_and_takes_new_arguments(release):
    env = unpickled(release, "a scenario")
    fresh = PAUSED[release]["a scenario"]()
    assert env.unwrapped.problem == fresh.unwrapped.problem
    assert env.unwrapped.scenario.to_toml() == fresh.unwrapped.scenario.to_toml()
    for each in (env, fresh):
        each.unwrapped.set_arguments(base_rate=4)
    np.testing.assert_equal(play_on("", env), play_on("", fresh))


@pytest.mark.slow
@pytest.mark.parametrize("release", PAUSED)
@pytest.mark.usefixtures("few_importance_episodes")
def test_a_pickled_env_is_scored_through_its_wrappers(release):
    envs = [unpickled(release, "wrappers"), PAUSED[release]["wrappers"]()]
    values = [evaluate(lambda seen: 0.1 * seen[:, :1], env, episodes=16).value for env in envs]
    assert values[0] == pytest.approx(values[1])


class FromArguments(KnownRateEnv, EzPickle):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        EzPickle.__init__(self, **arguments)


class WithSlots(KnownRateEnv):
    __slots__ = ("mark",)


def test_upgrading_leaves_a_subclass_its_own_way_of_pickling():
    assert copy.deepcopy(FromArguments(base_rate=3)).base_rate == 3
    env = WithSlots()
    env.mark = 7
    assert copy.deepcopy(env).mark == 7
