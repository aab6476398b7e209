"""Train skrl's PPO on the vector env of CBP-v0 through `wrap_env`, and score it."""

import sys

import gymnasium as gym
import numpy as np
import skrl
import torch
from skrl.agents.torch.ppo import PPO
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed
from skrl.utils.model_instantiators.torch import deterministic_model, gaussian_model

from cbp_baselines import evaluate

NUM_ENVS = 128
STEPS_PER_ENV = 3_200
ROLLOUT_LENGTH = 32


def main() -> None:
    torch.set_num_threads(1)
    set_seed(0)
    # skrl learns from every step, so none may be spent on a reset.
    envs = wrap_env(gym.make_vec("cbp_gym:CBP-v0", num_envs=NUM_ENVS, autoreset_mode="SameStep"))

    spaces = {"observation_space": envs.observation_space, "action_space": envs.action_space, "device": envs.device}
    network = [{"name": "hidden", "input": "OBSERVATIONS", "layers": [64, 64], "activations": "tanh"}]
    actor = gaussian_model(**spaces, network=network, output="ACTIONS", initial_log_std=-0.7)
    critic = deterministic_model(**spaces, network=network, output="ONE")
    agent = PPO(
        **spaces,
        models={"policy": actor, "value": critic},
        memory=RandomMemory(memory_size=ROLLOUT_LENGTH, num_envs=NUM_ENVS, device=envs.device),
        cfg={
            "discount_factor": 1.0,
            "gae_lambda": 0.8,
            "rollouts": ROLLOUT_LENGTH,
            "learning_epochs": 4,
            "mini_batches": 8,
            "value_clip": 0.0,
            "experiment": {"write_interval": 0, "checkpoint_interval": 0},
        },
    )

    @torch.no_grad()
    def mean_action(observations: np.ndarray) -> torch.Tensor:
        inputs = {"observations": torch.as_tensor(observations, device=envs.device)}
        return actor.compute(inputs)[0].cpu()

    untrained = evaluate(mean_action, "CBP-v0")
    schedule = {"timesteps": STEPS_PER_ENV, "headless": True, "disable_progressbar": True}
    SequentialTrainer(env=envs, agents=agent, cfg=schedule).train()

    score = evaluate(mean_action, "CBP-v0")
    print(f"skrl {skrl.__version__}: skill {untrained.skill:.2f} -> {score.skill:.2f}, gap {score.gap:.2f}%")
    if not score.skill > max(untrained.skill, 0):
        sys.exit("The policy did not learn to beat the best fixed rate.")


if __name__ == "__main__":
    main()
