"""Draw the manual's pictures: the shipped PPO agent beside the optimal policy, and the belief under noisy readings."""

from pathlib import Path

from matplotlib.figure import Figure

from cbp_agents import pretrained
from cbp_baselines import OptimalPolicy
from cbp_baselines.report import plots
from cbp_baselines.report.beliefs import belief_paths, beliefs_figure
from cbp_baselines.report.policy_grid import policy_grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_gym import files
from cbp_gym.maintenance.noisy import NoisyMachine

DOCS = Path(__file__).parents[1] / "docs"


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


if __name__ == "__main__":
    files.write_file(DOCS / "policy.png", plots.to_png(policies(), dpi=90))
    files.write_file(DOCS / "noisy.png", plots.to_png(beliefs(), dpi=90))
