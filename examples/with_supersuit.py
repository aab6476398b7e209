"""Train one network for all machines of CBP-Fleet-v0, with SuperSuit and Stable-Baselines3's PPO, and score it."""

import sys

import supersuit
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

import cbp_gym
from cbp_baselines import evaluate

FLEETS = 32
AGENT_STEPS = 204_800


def main() -> None:
    torch.set_num_threads(1)
    fleet = cbp_gym.parallel_env("CBP-Fleet-v0")
    row_per_machine = supersuit.pettingzoo_env_to_vec_env_v1(fleet)
    envs = supersuit.concat_vec_envs_v1(row_per_machine, FLEETS, base_class="stable_baselines3")

    # PPO(seed=0) would call a method `seed`, which SuperSuit's vector envs lack.
    set_random_seed(0)
    envs.venv.reset(seed=0)
    model = PPO(
        "MlpPolicy",
        envs,
        gamma=1.0,
        gae_lambda=0.8,
        learning_rate=2e-3,
        n_steps=64,
        batch_size=512,
        n_epochs=4,
        policy_kwargs={"log_std_init": -0.7},
        device="cpu",
    )
    untrained = evaluate(model, fleet, episodes=500)
    model.learn(AGENT_STEPS)

    score = evaluate(model, fleet, episodes=500)
    profit = f"{score.value:.2f} ± {score.error:.2f}"
    print(f"SuperSuit {supersuit.__version__}: skill {untrained.skill:.2f} -> {score.skill:.2f}, profit {profit}")
    if not score.skill > max(untrained.skill, 0):
        sys.exit("The policy did not learn to beat the best fixed rates.")


if __name__ == "__main__":
    main()
