"""The result of `compare`."""

import pickle
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbp_agents.comparing.figures import Figures
from cbp_agents.comparing.latex import latex_table
from cbp_agents.comparing.statistics import interquartile_mean, probability_of_improvement, with_broken_caps_charged
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

RunKey = tuple[str, str, int]  # Its learner, id and seed


@dataclass(frozen=True, eq=False)
class Comparison:
    """Learners' runs on the same ids and seeds, as `compare` returns them.

    A run counts in `summary`, `to_latex` and `to_rliable` if it has a skill and kept to its budget. If it breaks a
    cap on risk, it counts with a skill of at most 0.

    Attributes:
        runs: A row a run, with `learner`, `id`, `seed`, `steps`, `cpu_seconds`, `over_budget` and the fields of
            `Score`. `failure` is the reason that a run has no score, and `shipped` says that it was not trained here.
            `reference` marks a reference policy, and `fixed_rate_value` is the profit at skill 0. `model_based`
            marks a learner that was given the form of the model.
        curves: A row a point, with `learner`, `id`, `seed`, `steps`, `value`, `error`, `regret`, `gap` and `skill`.
            A run's last point is its score.
        steps: Each run's budget.
        kept: Each kept policy's pickle or its file, by learner, id and seed.

    Example:
        >>> from cbp_agents import compare
        >>> result = compare({"ppo": "ppo", "sac": "sac"}, ["CBP-v0", "CBP-Base-v0"])
        >>> result.summary().columns.tolist()
        ['ids', 'runs', 'interquartile_mean', 'low', 'high', 'beats ppo', 'beats sac']
        >>> result.to_rliable()["ppo"].shape
        (5, 2)
    """

    runs: pd.DataFrame
    curves: pd.DataFrame
    steps: int | None = None
    kept: Mapping[RunKey, bytes | Path] = field(default_factory=dict, repr=False)

    @property
    def learners(self) -> list[str]:
        """Their names, in the order in which they were given."""
        return list(self.runs["learner"].unique())

    @property
    def ids(self) -> list[str]:
        """The env ids, in the order in which they were given."""
        return list(self.runs["id"].unique())

    @property
    def counted_runs(self) -> pd.DataFrame:
        """The rows of `runs` that count, with the skill that they count with."""
        return with_broken_caps_charged(self.runs[self.runs["skill"].notna() & ~self.runs["over_budget"]])

    def policy(self, learner: str, id: str, seed: int) -> Any:
        """Load a run's policy. It is a pickle, so load only from a folder that you trust.

        Args:
            learner: Its name.
            id: The env's name.
            seed: The run's.

        Returns:
            A copy of what the learner returned.

        Raises:
            InputError: There is no such run, or it was made without `keep_policies=True`.
        """
        pickled = getattr(self, "kept", {}).get((learner, id, seed))  # Release 0.2 pickled none.
        if isinstance(pickled, Path) and pickled.exists():
            pickled = pickled.read_bytes()
        if isinstance(pickled, bytes):
            return pickle.loads(pickled)
        run = f"{learner!r} on {id!r} with seed {seed!r}"
        if (learner, id, seed) not in zip(self.runs["learner"], self.runs["id"], self.runs["seed"], strict=True):
            raise InputError(f"There is no run of {run}. The learners are {self.learners}, and the ids {self.ids}.")
        raise InputError(
            f"The policy of {run} was not kept. A run keeps it only if it is trained under keep_policies=True, which "
            "a shipped run or one from earlier in the folder was not. Give that learner a new name or other seeds."
        )

    def summary(self) -> pd.DataFrame:
        """Aggregate the skills over ids and seeds.

        Returns:
            A row a learner, indexed by its name. `ids` and `runs` are the numbers that count. `interquartile_mean`
            has the 95% interval from `low` to `high`, by resampling the seeds within each id. `beats NAME` is the
            probability of improvement over that learner, on the ids that both have.
        """
        skills = self._skills()
        rows = []
        for learner, own in skills.items():
            row = {"learner": learner, "ids": len(own), "runs": sum(map(len, own.values()))}
            figures = interquartile_mean(list(own.values())) if own else {}
            row |= {name: figures.get(name, np.nan) for name in ("interquartile_mean", "low", "high")}
            for other, theirs in skills.items():
                shared = [env_id for env_id in own if env_id in theirs and other != learner]
                pair = ([by_id[env_id] for env_id in shared] for by_id in (own, theirs))
                row[f"beats {other}"] = probability_of_improvement(*pair)
            rows.append(row)
        return pd.DataFrame(rows).set_index("learner")

    def _skills(self) -> dict[str, dict[str, Array]]:
        """By learner and id."""
        skills: dict[str, dict[str, Array]] = {learner: {} for learner in self.learners}
        for (learner, env_id), group in self.counted_runs.groupby(["learner", "id"], sort=False):
            skills[learner][env_id] = group["skill"].to_numpy(float)
        return skills

    def to_latex(self) -> str:
        """Write the table for a paper.

        Returns:
            A `tabular` for the package booktabs, with a column a learner. Each id has its optimum, the fixed rate's
            gap, and each learner's median gap and its range. The last row has the interquartile mean of skill and
            its interval. Notes give the budget, the seeds and the meaning of any mark.
        """
        return latex_table(Figures(self.runs, self.counted_runs, self.steps), self.summary())

    def to_rliable(self) -> dict[str, Array]:
        """Give the skills as rliable takes them.

        rliable takes no missing entries. So a seed is left out, with a warning, unless its runs count on every id.

        Returns:
            An array of shape (seeds, ids) for each learner, with its columns in the order of `ids`.
        """
        arrays = {}
        for learner, own_runs in self.runs.groupby("learner", sort=False):
            counted = self.counted_runs[self.counted_runs["learner"] == learner]
            table = counted.pivot(index="seed", columns="id", values="skill").reindex(columns=self.ids).dropna()
            missing = sorted(set(own_runs["seed"].tolist()) - set(table.index))
            if missing:
                warnings.warn(f"{learner!r} is without the seeds {missing}: not all their runs count.", stacklevel=2)
            if len(table):
                arrays[learner] = table.to_numpy(float)
        return arrays
