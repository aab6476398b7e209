"""Draw the manual's pictures: PPO beside the optimum, a belief under noisy readings, and an episode of each id."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

from cbp_agents import pretrained
from cbp_baselines import OptimalPolicy, PricePolicy
from cbp_baselines.report import plots
from cbp_baselines.report.beliefs import belief_paths, beliefs_figure
from cbp_baselines.report.policy_grid import policy_grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_gym import files, make
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import problem_of
from cbp_gym.maintenance.noisy import NoisyMachine
from cbp_gym.registry import IDS

DOCS = Path(__file__).parents[1] / "docs"
_SEED = 3
_LARGE_FLEET = 10  # From this many machines on, the optimal policy takes minutes or is not known.


def policies() -> Figure:
    optimal = OptimalPolicy("CBP-v0")
    by_name = {"optimal": optimal, "learned by PPO": pretrained("ppo", "CBP-v0")}
    grids = {
        name: policy_grid(optimal.problem, AdaptedPolicy(each, optimal.problem).rates) for name, each in by_name.items()
    }
    return plots.policy_figure(grids)


def beliefs() -> Figure:
    optimal = OptimalPolicy("CBP-Noisy-v0")
    assert isinstance(optimal.problem, NoisyMachine)
    paths = belief_paths(AdaptedPolicy(optimal, optimal.problem), count=3, seed=0)
    return beliefs_figure(optimal.problem, "optimal", paths)


def episode(env_id: str) -> Array:
    """The env's own picture at the end of one episode."""
    env = make(env_id, render_mode="rgb_array")
    policy = PricePolicy(env) if problem_of(env).machines >= _LARGE_FLEET else OptimalPolicy(env)
    observation, _ = env.reset(seed=_SEED)
    state, terminated = None, False
    while not terminated:
        action, state = policy.predict(observation, state)
        observation, _, terminated, _, _ = env.step(action)
    return np.asarray(env.render())


if __name__ == "__main__":
    files.write_file(DOCS / "policy.png", plots.to_png(policies(), dpi=90))
    files.write_file(DOCS / "noisy.png", plots.to_png(beliefs(), dpi=90))
    for env_id in IDS:
        imsave(DOCS / "ids" / f"{env_id}.png", episode(env_id))
