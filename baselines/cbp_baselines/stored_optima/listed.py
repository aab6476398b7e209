"""The optimum of each id that ships, so that a list of them compiles and solves nothing.

No score reads these figures. `scripts/cbp_listed_optima.py` writes them, and a test holds them to the solvers.
"""

import csv
import io
from collections.abc import Iterable
from functools import cache
from importlib import resources
from typing import NamedTuple

from cbp_baselines.stored_optima import brackets, problem_digest
from cbp_gym.model.problem import Problem

FILE_NAME = "listed.csv"


class ListedOptimum(NamedTuple):
    value: float
    error: float
    is_bound: bool


def find(problem: Problem) -> ListedOptimum | None:
    """None for a problem that is not listed. Under noisy readings, the user may have solved a narrower bracket."""
    if problem.gauge and (bracket := brackets.find(problem)):
        return ListedOptimum(bracket.middle, bracket.error, is_bound=False)
    return _shipped().get(problem_digest(problem))


def to_text(rows: Iterable[tuple[str, Problem, ListedOptimum]]) -> str:
    """The file's content. The id is for its readers: a problem is known by its digest."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["id", "problem", *ListedOptimum._fields])
    writer.writerows([env_id, problem_digest(problem), *optimum] for env_id, problem, optimum in rows)
    return text.getvalue()


@cache
def _shipped() -> dict[str, ListedOptimum]:
    lines = (resources.files("cbp_baselines.stored_optima") / FILE_NAME).read_text("utf-8").splitlines()
    return {
        row["problem"]: ListedOptimum(float(row["value"]), float(row["error"]), row["is_bound"] == "True")
        for row in csv.DictReader(lines)
    }
