"""What a comparison's tables say of each env and learner. The terminal, the report and the LaTeX table all ask here."""

import math
from dataclasses import dataclass
from enum import Enum

import pandas as pd

from cbp_agents.comparing.table import WHAT_MODEL_BASED_IS_GIVEN, stepping_is_costly


class Mark(Enum):
    """What a table must say of a cell. Each has a short `label` for the terminal, and a `sentence` for a footnote."""

    LEFT_OUT = ("some left out", "Some runs failed or passed the budget, and are left out.")
    BOUND = ("to a bound", "Against an upper bound on the optimum.")
    BROKEN_CAP = ("breaks the cap", "Some runs break the cap on risk, and count with a skill of at most 0.")
    SIMULATED = ("simulated", "Scored from sampled episodes.")
    MODEL_BASED = ("given the model's form", WHAT_MODEL_BASED_IS_GIVEN)

    def __init__(self, label: str, sentence: str) -> None:
        self.label = label
        self.sentence = sentence


@dataclass(frozen=True)
class EnvFigures:
    """They are NaN where no run has a score.

    Attributes:
        optimum: Or the bound.
        is_bound: Whether it is that.
        fixed_rate_gap: In per cent.
        costly_attainable: The most that can be attained as the env is stepped, if that loses over 1% of the optimum.
    """

    optimum: float = math.nan
    is_bound: bool = False
    fixed_rate_gap: float = math.nan
    costly_attainable: float | None = None


@dataclass(frozen=True, eq=False)
class Figures:
    """The first two fields are a `Comparison`'s."""

    runs: pd.DataFrame
    counted_runs: pd.DataFrame
    steps: int | None

    @property
    def ids(self) -> list[str]:
        return list(self.runs["id"].unique())

    @property
    def budget_sentence(self) -> str:
        seeds = sorted(set(self.runs["seed"].tolist()))
        is_range = len(seeds) > 2 and seeds == list(range(seeds[0], seeds[-1] + 1))
        listed = f"{seeds[0]} to {seeds[-1]}" if is_range else ", ".join(map(str, seeds))
        seeds_text = f"{len(seeds)} seeds ({listed})" if len(seeds) > 1 else f"1 seed ({listed})"
        return f"{seeds_text}." if self.steps is None else f"{seeds_text}, each with a budget of {self.steps:,} steps."

    def of_env(self, env_id: str) -> EnvFigures:
        scored = self.runs[(self.runs["id"] == env_id) & self.runs["value"].notna()]
        if scored.empty:
            return EnvFigures()
        run = scored.iloc[0]
        optimum = float(run["optimum"])
        regret = optimum - run.get("fixed_rate_value", math.nan)
        attainable = float(scored["attainable"].max())
        return EnvFigures(
            optimum=optimum,
            is_bound=bool(run["optimum_is_bound"]),
            fixed_rate_gap=100 * regret / abs(optimum) if pd.notna(run["gap"]) else math.nan,
            costly_attainable=attainable if stepping_is_costly(optimum, attainable) else None,
        )

    def counted(self, env_id: str, learner: str) -> pd.DataFrame:
        return _of(self.counted_runs, env_id, learner)

    def marks(self, env_id: str, learner: str) -> list[Mark]:
        counted = self.counted(env_id, learner)
        applies = {
            Mark.LEFT_OUT: len(counted) < len(_of(self.runs, env_id, learner)),
            Mark.BOUND: counted["optimum_is_bound"].eq(True).any(),
            Mark.BROKEN_CAP: counted["feasible"].eq(False).any(),
            Mark.SIMULATED: counted["method"].ne("exact").any(),
            Mark.MODEL_BASED: "model_based" in counted and counted["model_based"].any(),
        }
        return [mark for mark in applies if applies[mark]]


def _of(runs: pd.DataFrame, env_id: str, learner: str) -> pd.DataFrame:
    return runs[(runs["id"] == env_id) & (runs["learner"] == learner)]
