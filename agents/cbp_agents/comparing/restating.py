"""Set all runs on one env against one optimum, the best known. It may have been solved since some were scored."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from cbp_baselines.optimum import optimum_or_bound
from cbp_baselines.scoring.score import against_optimum
from cbp_baselines.sweeps.store import Row
from cbp_gym.model.problem import Problem


class _Optimum(NamedTuple):
    value: float
    error: float  # 0 where a release did not store it
    is_bound: bool

    @property
    def looseness(self) -> tuple[bool, float]:
        return self.is_bound, self.value if self.is_bound else self.error


def restated(rows: Sequence[Row], problem: Problem) -> list[Row]:
    """Runs that were scored on `problem`, with any `curve`. A failed run stays as it is."""
    stored = [_optimum_of(row) for row in rows if _is_number(row.get("value"))]
    are_alike = len({each.value for each in stored}) <= 1
    if not stored or (are_alike and not (problem.gauge or any(each.is_bound for each in stored))):
        return list(rows)
    today = optimum_or_bound(problem)
    # A stored optimum with no error gives way to today's, unless that is only a bound.
    known = [each for each in stored if each.error or each.is_bound or today.is_bound]
    best = min([_Optimum(today.value, today.error, today.is_bound), *known], key=lambda each: each.looseness)
    return [_restated(row, problem, best) if _is_number(row.get("value")) else row for row in rows]


def _restated(row: Row, problem: Problem, best: _Optimum) -> Row:
    if row["optimum"] == best.value:
        return row

    def figures(scored: Row) -> dict[str, Any]:
        charged_value = row["optimum"] - scored["regret"]  # With any charge for risk
        return against_optimum(problem, charged_value, best)

    changed = row | figures(row)
    if row.get("attainable") == row["optimum"]:  # As under noisy readings
        changed |= {"attainable": best.value, "attainable_gap": changed["gap"]}
    if isinstance(row.get("curve"), list):
        changed["curve"] = [point | figures(point) for point in row["curve"]]
    return changed


def _optimum_of(row: Row) -> _Optimum:
    error = row["optimum_error"] if _is_number(row.get("optimum_error")) else 0.0
    return _Optimum(row["optimum"], error, bool(row["optimum_is_bound"]))


def _is_number(cell: Any) -> bool:
    return cell is not None and not math.isnan(cell)
