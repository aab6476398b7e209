"""A seed keeps its episodes. `trajectories.npz` holds what `record` returned under release 0.1."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import cbp_gym  # noqa: F401 (registers the ids)

STORED = Path(__file__).parents[1] / "data" / "release_0.1" / "trajectories.npz"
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
CASES = {f"{env_id}, {mode}": (env_id, MODES[mode], None) for env_id in IDS for mode in MODES} | {
    "points and a demand": ("CBP-v0", {**CURVES, "maintenance_cost": list(range(11))}, {"level": 3, "time_left": 9.2}),
    "a periodic failure": ("CBP-v0", {**CURVES, **MODES["periodic"], "base_rate": 3}, None),
    "the rate in view": ("CBP-Unknown-v0", {"observe_base_rate": True, "prior_cv": 2, "prior_mean": 3}, {"level": 4}),
    "a chosen rate": ("CBP-Unknown-v0", MODES["periodic"], {"exposure": 14, "base_rate": 5}),
    "a curve a machine": ("CBP-Fleet-v0", {"wear": [{"power": 0.5}, {"power": 1.7}]}, {"level": [10, 2]}),
}


def action(env, step):
    """Differs by step and machine, and goes past both ends of a continuous range. It uses no random generator."""
    space = env.action_space
    counter = (step * step + 3 * step + 5 * np.arange(np.prod(space.shape, dtype=int))).reshape(space.shape)
    if isinstance(space, gym.spaces.Box):
        return np.float32(counter % 11 - 4.5) / 4
    return (counter + step // 3) % 4


def record(case):
    """Three episodes of one seed, as a column for the observation, the reward, each flag and each key of the info."""
    env_id, arguments, options = CASES[case]
    env = gym.make(env_id, **arguments)
    rows = []
    for first_reset in ({"seed": 11, "options": options}, {}, {}):
        observation, info = env.reset(**first_reset)
        reward, terminated, truncated = 0.0, False, False
        while True:
            rows.append({"observation": observation, "reward": reward, "ends": [terminated, truncated], **info})
            if terminated:
                break
            observation, reward, terminated, truncated, info = env.step(action(env, len(rows)))
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


@pytest.mark.parametrize("case", CASES)
def test_a_seed_plays_its_released_episodes(case):
    with np.load(STORED) as archive:
        stored = {name.split("/")[1]: archive[name] for name in archive if name.startswith(f"{case}/")}
    played = record(case)
    assert list(played) == list(stored)
    for key, column in stored.items():
        # The tolerances leave room for the last digit of another platform's logarithm.
        tolerance = 3e-7 if key == "observation" else 1e-11
        np.testing.assert_allclose(played[key], column, rtol=tolerance, atol=tolerance, err_msg=key, strict=True)
