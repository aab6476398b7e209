"""Train d3rlpy's IQL on the arrays of `cbp dataset`, and save its policy as TorchScript.

d3rlpy pins a Gymnasium that is too old for cbp-gym, so the second of these runs in an environment of its own:

    cbp dataset CBP-v0 random --episodes 5000 --npz random.npz
    python with_d3rlpy.py random.npz policy.pt
    python score_d3rlpy.py random.npz policy.pt
"""

import sys

import d3rlpy
import numpy as np
import torch

UPDATES = 2_000


def main(data_path: str, policy_path: str) -> None:
    torch.set_num_threads(1)
    d3rlpy.seed(0)
    with np.load(data_path) as arrays:
        dataset = d3rlpy.dataset.MDPDataset(
            observations=arrays["observations"],
            actions=arrays["clipped_actions"],
            rewards=arrays["rewards"],
            terminals=arrays["terminals"],
            timeouts=arrays["timeouts"],
        )

    network = d3rlpy.models.VectorEncoderFactory(hidden_units=[64, 64])
    iql = d3rlpy.algos.IQLConfig(
        gamma=1.0,
        tau=0.05,  # The final cost must travel back over some forty steps.
        actor_learning_rate=1e-3,
        critic_learning_rate=1e-3,
        weight_temp=10.0,
        actor_encoder_factory=network,
        critic_encoder_factory=network,
        value_encoder_factory=network,
    ).create()
    no_log_files = d3rlpy.logging.NoopAdapterFactory()
    iql.fit(dataset, n_steps=UPDATES, n_steps_per_epoch=UPDATES, logger_adapter=no_log_files, show_progress=False)
    iql.save_policy(policy_path)
    print(f"d3rlpy {d3rlpy.__version__}: saved {policy_path}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
