"""Score the policy that with_d3rlpy.py saved, beside the one that made its data.

Usage: python score_d3rlpy.py DATA.npz POLICY.pt
"""

import json
import sys

import numpy as np
import torch

import cbp_gym
from cbp_baselines import evaluate


def main(data_path: str, policy_path: str) -> None:
    torch.set_num_threads(1)
    with np.load(data_path) as arrays:
        env = cbp_gym.make(arrays["env_id"].item(), **json.loads(arrays["env_arguments"].item()))
        fixed_rate_value = arrays["fixed_rate_value"]
        normalised_score = (arrays["behaviour_value"] - fixed_rate_value) / (arrays["optimum"] - fixed_rate_value)
        behaviour_skill = arrays.get("behaviour_skill", normalised_score)  # Older archives lack it.

    score = evaluate(torch.jit.load(policy_path), env)
    print(f"d3rlpy: skill {behaviour_skill:.2f} in the data -> {score.skill:.2f}, gap {score.gap:.2f}%")
    if not score.skill > max(behaviour_skill, 0):
        sys.exit("The policy did not learn to beat its data and the best fixed rate.")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
