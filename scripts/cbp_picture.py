"""Draw the README's picture: the shipped PPO agent's policy on CBP-v0, beside the optimal one."""

from pathlib import Path

from cbp_agents import pretrained
from cbp_baselines import OptimalPolicy
from cbp_baselines.report import plots
from cbp_baselines.report.policy_grid import policy_grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_gym import files

if __name__ == "__main__":
    optimal = OptimalPolicy("CBP-v0")
    policies = {"optimal": optimal, "learned by PPO": pretrained("ppo", "CBP-v0")}
    grids = {
        name: policy_grid(optimal.problem, AdaptedPolicy(each, optimal.problem).rates)
        for name, each in policies.items()
    }
    files.write_file(
        Path(__file__).parents[1] / "docs" / "policy.png", plots.to_png(plots.policy_figure(grids), dpi=90)
    )
