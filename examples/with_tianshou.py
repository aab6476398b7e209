"""Train Tianshou's PPO on CBP-v0 through `DummyVectorEnv`, and score it."""

import sys

import gymnasium as gym
import numpy as np
import tianshou
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorProbabilistic, ContinuousCritic
from torch.distributions import Independent, Normal

from cbp_baselines import evaluate

NUM_ENVS = 32
STEPS = 102_400
STEPS_PER_ROLLOUT = 2_048


def make_env() -> gym.Env:
    return gym.make("cbp_gym:CBP-v0")


def hidden_layers() -> Net:
    return Net(state_shape=3, hidden_sizes=[64, 64], activation=torch.nn.Tanh)


def gaussian(mean_and_scale: tuple[torch.Tensor, torch.Tensor]) -> Independent:
    return Independent(Normal(*mean_and_scale), 1)


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    np.random.seed(0)  # noqa: NPY002 (Tianshou shuffles with the global generator)
    envs = DummyVectorEnv([make_env] * NUM_ENVS)
    envs.seed(0)

    actor = ContinuousActorProbabilistic(preprocess_net=hidden_layers(), action_shape=1, unbounded=True)
    action_space = envs.action_space[0]
    ppo = PPO(
        policy=ProbabilisticActorPolicy(actor=actor, dist_fn=gaussian, action_space=action_space, action_scaling=False),
        critic=ContinuousCritic(preprocess_net=hidden_layers()),
        optim=AdamOptimizerFactory(lr=2e-3),
        gamma=1.0,
        gae_lambda=0.8,
        ent_coef=0.0,
    )

    @torch.no_grad()
    def mean_action(observations: np.ndarray) -> torch.Tensor:
        (mean, _scale), _state = actor(observations)
        return mean

    untrained = evaluate(mean_action, "CBP-v0")
    schedule = OnPolicyTrainerParams(
        training_collector=Collector(ppo, envs, VectorReplayBuffer(STEPS_PER_ROLLOUT, NUM_ENVS)),
        max_epochs=1,
        epoch_num_steps=STEPS,
        collection_step_num_env_steps=STEPS_PER_ROLLOUT,
        update_step_num_repetitions=4,
        batch_size=256,
        verbose=False,
        show_progress=False,
    )
    ppo.run_training(schedule)

    score = evaluate(mean_action, "CBP-v0")
    print(f"Tianshou {tianshou.__version__}: skill {untrained.skill:.2f} -> {score.skill:.2f}, gap {score.gap:.2f}%")
    if not score.skill > max(untrained.skill, 0):
        sys.exit("The policy did not learn to beat the best fixed rate.")


if __name__ == "__main__":
    main()
