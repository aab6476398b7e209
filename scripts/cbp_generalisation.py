"""Measure PPO's generalisation gap on CBP-Context-v0, and print the table of docs/leaderboard.md.

    python scripts/cbp_generalisation.py --jobs 2

The same command resumes.
"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_agents import train
from cbp_baselines import evaluate, sweep
from cbp_gym import make

ENV_ID = "CBP-Context-v0"
GRID = {"n_contexts": [10, 100, 1000], "seed": [0, 1, 2]}
LISTS = ("train", "test", "shifted")


def train_and_score(n_contexts: int, seed: int) -> dict[str, float]:
    """One run on the start of the train list."""
    model = train("ppo", make(ENV_ID, n_contexts=n_contexts), seed=seed)
    return skills(model, n_contexts)


def skills(model: Any, n_contexts: int) -> dict[str, float]:
    """On the contexts that the model was trained on, and on the two whole lists that it never saw."""
    envs = {
        "train": make(ENV_ID, n_contexts=n_contexts),
        "test": make(ENV_ID, contexts="test"),
        "shifted": make(ENV_ID, contexts="shifted"),
    }
    return {name: evaluate(model, env).skill for name, env in envs.items()}


def markdown_table(runs: pd.DataFrame) -> str:
    """A row for each number of contexts, with the median skill over the seeds and its range."""
    lines = ["| Contexts in training | Skill on those | On `test` | On `shifted` |", "|---|---|---|---|"]
    for n_contexts, seeds in runs.groupby("n_contexts"):
        cells = [f"{seeds[name].median():.3f} ({seeds[name].min():.3f} to {seeds[name].max():.3f})" for name in LISTS]
        lines.append(f"| {n_contexts:,} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure PPO's generalisation gap on CBP-Context-v0.")
    parser.add_argument("--jobs", type=int, default=1, help="The number of processes.")
    parser.add_argument("--out", type=Path, default=Path("runs/generalisation"), help="The folder for the runs.")
    options = parser.parse_args()
    print(markdown_table(sweep(train_and_score, GRID, out=options.out, jobs=options.jobs)))


if __name__ == "__main__":
    main()
