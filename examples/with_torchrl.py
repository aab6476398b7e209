"""Train TorchRL's PPO on CBP-v0 through `GymEnv`, and score it."""

import sys

import torch
import torchrl
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torch import nn
from torchrl.collectors import Collector
from torchrl.envs import GymEnv
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from cbp_baselines import evaluate

STEPS = 30_000
STEPS_PER_ROLLOUT = 1_000
EPOCHS = 10
BATCH_SIZE = 250


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    env = GymEnv("cbp_gym:CBP-v0")
    env.set_seed(0)

    mean_action = MLP(in_features=3, out_features=1, num_cells=[64, 64])
    gaussian = nn.Sequential(mean_action, AddStateIndependentNormalScale(1, init_value=-0.7))
    actor = ProbabilisticActor(
        TensorDictModule(gaussian, in_keys=["observation"], out_keys=["loc", "scale"]),
        in_keys=["loc", "scale"],
        distribution_class=IndependentNormal,  # The env clips its actions.
        return_log_prob=True,
    )
    critic = ValueOperator(MLP(in_features=3, out_features=1, num_cells=[64, 64]))
    add_advantages = GAE(gamma=1.0, lmbda=0.8, value_network=critic, average_gae=True)
    ppo_loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
    optimizer = torch.optim.Adam(ppo_loss.parameters(), lr=2e-3)
    untrained = evaluate(mean_action, "CBP-v0")

    collector = Collector(
        env,
        actor,
        frames_per_batch=STEPS_PER_ROLLOUT,
        total_frames=STEPS,
        auto_register_policy_transforms=False,
    )
    for rollout in collector:
        with torch.no_grad():
            add_advantages(rollout)
        for _ in range(EPOCHS):
            for steps in torch.randperm(STEPS_PER_ROLLOUT).split(BATCH_SIZE):
                losses = ppo_loss(rollout[steps])
                optimizer.zero_grad()
                (losses["loss_objective"] + losses["loss_critic"]).backward()
                optimizer.step()
    collector.shutdown()

    score = evaluate(mean_action, "CBP-v0")
    print(f"TorchRL {torchrl.__version__}: skill {untrained.skill:.2f} -> {score.skill:.2f}, gap {score.gap:.2f}%")
    if not score.skill > max(untrained.skill, 0):
        sys.exit("The policy did not learn to beat the best fixed rate.")


if __name__ == "__main__":
    main()
