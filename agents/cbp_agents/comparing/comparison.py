"""The result of `compare`."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cbp_agents.comparing.latex import latex_table
from cbp_agents.comparing.statistics import interquartile_mean, probability_of_improvement
from cbp_gym.arrays import Array


@dataclass(frozen=True, eq=False)
class Comparison:
    """Learners' runs on the same ids and seeds, as `compare` returns them.

    A run counts in `summary`, `to_latex` and `to_rliable` if it has a skill and kept to its budget.

    Attributes:
        runs: A row a run, with `learner`, `id`, `seed`, `steps`, `cpu_seconds`, `over_budget` and the fields of
            `Score`. `failure` is the reason that a run has no score, and `shipped` says that it was not trained here.
        curves: A row a point, with `learner`, `id`, `seed`, `steps`, `value`, `error`, `regret`, `gap` and `skill`.
            A run's last point is its score.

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
        """The rows of `runs` that count."""
        return self.runs[self.runs["skill"].notna() & ~self.runs["over_budget"]]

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
            A `tabular` for the package booktabs, with a column a learner. Each id has the median gap in per cent and
            its range over the seeds, and the last row has the interquartile mean of skill and its interval.
        """
        return latex_table(self.runs, self.counted_runs, self.summary())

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
