"""Let a batch's running episodes end under the problem that they began with, while new ones begin under another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics import kernel
from cbp_gym.dynamics.stepping import stepper_of
from cbp_gym.model.problem import Problem

_NO_EARLIER_PROBLEM = -1


@dataclass(frozen=True)
class _Part:
    """A copy of the rows that play one earlier problem."""

    problem: Problem
    rows: Array
    reals: Array
    counts: Array
    ended: Array


class Handover:
    """Stands in for a batch's kernels. It runs them once for each problem in play, on that problem's rows.

    Args:
        problem: What all rows play so far.
        rows: Their number.
    """

    def __init__(self, problem: Problem, rows: int) -> None:
        self._latest = problem
        self._earlier: dict[int, Problem] = {}
        self._changes = 0
        self._earlier_of_row = np.full(rows, _NO_EARLIER_PROBLEM)

    @property
    def is_over(self) -> bool:
        return bool((self._earlier_of_row == _NO_EARLIER_PROBLEM).all())

    def change(self, problem: Problem) -> None:
        self._changes += 1
        self._earlier[self._changes] = self._latest
        self._earlier_of_row[self._earlier_of_row == _NO_EARLIER_PROBLEM] = self._changes
        self._earlier = {number: self._earlier[number] for number in np.unique(self._earlier_of_row).tolist()}
        self._latest = problem

    def release(self, mask: Array) -> None:
        """These rows begin their next episode."""
        self._earlier_of_row[mask] = _NO_EARLIER_PROBLEM

    def observe(self, packed: Any, reals: Array, counts: Array, out: Array) -> None:
        parts = self._copy_parts(reals, counts, np.zeros(len(out), bool))
        _park(self._latest, reals, counts, self._earlier_of_row != _NO_EARLIER_PROBLEM)
        stepper_of(self._latest).observe(packed, reals, counts, out)
        for part in parts:
            shown = out[part.rows]
            stepper = stepper_of(part.problem)
            stepper.observe(stepper.packed, part.reals, part.counts, shown)
            _put_back(part, shown, reals, counts, out)

    def step(
        self, packed: Any, reals: Array, counts: Array, ended: Array, actions: Array, out: Array, restart: bool
    ) -> int:
        if not np.isfinite(actions[~ended]).all():
            return kernel.NOT_FINITE
        is_earlier = self._earlier_of_row != _NO_EARLIER_PROBLEM
        if restart:
            self.release(ended)
        parts = self._copy_parts(reals, counts, ended)
        _park(self._latest, reals, counts, is_earlier)
        ended |= is_earlier
        endings = stepper_of(self._latest).step(packed, reals, counts, ended, actions, out, restart)
        for part in parts:
            shown = out[part.rows]
            stepper = stepper_of(part.problem)
            endings += stepper.step(
                stepper.packed, part.reals, part.counts, part.ended, actions[part.rows], shown, False
            )
            _put_back(part, shown, reals, counts, out)
            ended[part.rows] = part.ended
        return endings

    def _copy_parts(self, reals: Array, counts: Array, ended: Array) -> list[_Part]:
        parts = []
        for number, problem in self._earlier.items():
            rows = np.flatnonzero(self._earlier_of_row == number)
            if rows.size:
                parts.append(_Part(problem, rows, reals.take(rows, axis=1), counts.take(rows, axis=1), ended[rows]))
        return parts


def _park(problem: Problem, reals: Array, counts: Array, mask: Array) -> None:
    """Put these rows in a final state that every problem has, since the kernels check no bounds."""
    rows = np.flatnonzero(mask)
    stepper_of(problem).write(reals, counts, rows, problem.first_state(np.zeros(rows.size)))


def _put_back(part: _Part, shown: Array, reals: Array, counts: Array, out: Array) -> None:
    reals[:, part.rows] = part.reals
    counts[:, part.rows] = part.counts
    out[part.rows] = shown
