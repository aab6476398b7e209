"""The grid of joint levels and times: which problems have one, and a policy's answers on it."""

from dataclasses import replace

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.engine.backward import StepStarts, action_values
from cbp_baselines.engine.occupancy import Occupancy, joint_levels
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

MAX_GRID = 3_000_000  # joint levels × intervals × cells
MAX_OPTIONS = 20_000_000  # The same, times the joint options of a policy that samples
FEWEST_CELLS = 8
# The difference from a finer quadrature, or a finer search, counts this many times as the error.
DIFFERENCE_MARGIN = 2


def why_no_grid(problem: Problem) -> str | None:
    """Why this problem has no grid, if so."""
    if problem.prior:
        return "the exposure of an unknown base rate is continuous"
    if not (problem.react_to_shocks or problem.ends_at_failure):
        return "a fleet under periodic inspection has no grid"
    if problem.machines > 20 or grid_size(problem, fewest_cells(problem)) > MAX_GRID:
        return f"its grid would pass {MAX_GRID:,} states"
    return None


def fewest_cells(problem: Problem) -> int:
    return FEWEST_CELLS if problem.react_to_shocks else 1


def grid_size(problem: Problem, cells: int) -> int:
    return int((problem.failure_level + 1) ** problem.machines * problem.n_intervals * cells)


def joint_options(adapted: AdaptedPolicy) -> int:
    """How many combinations of rates the policy has in a state."""
    if adapted.points is None:
        return 1
    problem = adapted.problem
    start = problem.usual_state(np.zeros((1, problem.machines), np.int64), np.array([problem.horizon]))
    return adapted.choices(start).joint_options


def node_times(problem: Problem, cells: int) -> Array:
    """The time left at each node above an interval's end, shape (intervals, cells)."""
    later_intervals = np.arange(problem.n_intervals)[::-1, None]
    intervals_left = later_intervals + np.arange(1, cells + 1) / cells
    return np.asarray(np.minimum(intervals_left * problem.interval, problem.horizon))


def states_at(problem: Problem, time_left: Array, joint_states: int) -> State:
    """The first few joint levels at times of shape (intervals, cells), in the order (intervals, states, cells)."""
    levels = joint_levels(problem)[:joint_states]
    shape = (problem.n_intervals, joint_states, time_left.shape[1])
    return State(
        np.broadcast_to(levels[None, :, None], (*shape, problem.machines)).reshape(-1, problem.machines),
        np.broadcast_to(time_left[:, None], shape).ravel(),
    )


def ask_at(adapted: AdaptedPolicy, time_left: Array) -> ActionDistribution:
    """At times of shape (intervals, cells). The leading shape is (intervals, states, cells)."""
    problem = adapted.problem
    # The last joint level has no working machine, and a single machine's policy is never shown it.
    asked_states = len(joint_levels(problem)) - 1
    asked = adapted.choices(states_at(problem, time_left, asked_states))
    asked = asked.reshape(problem.n_intervals, asked_states, -1)
    one_more_state = [(0, 0), (0, 1), (0, 0), (0, 0), (0, 0)]
    return ActionDistribution(
        np.pad(asked.rates, one_more_state), np.pad(asked.probabilities, one_more_state, mode="edge")
    )


def all_places(shape: tuple[int, ...], positions: Array) -> StepStarts:
    """Every interval and state of `shape` (intervals, states, cells), at `positions` that broadcast to it."""
    intervals, states, _ = np.indices(shape).reshape(3, -1)
    return StepStarts(intervals, states, np.broadcast_to(positions, shape).astype(float).ravel())


def values_of(
    problem: Problem, occupancy: Occupancy, values: Array, positions: Array, choices: ActionDistribution
) -> Array:
    """`action_values` in every interval and state, at `positions`, which broadcast to the choices' leading shape."""
    shape = choices.rates.shape[:3]
    return action_values(problem, values, all_places(shape, positions), choices.reshape(-1), occupancy.gamma).reshape(
        shape
    )


def finer_quadratures(adapted: AdaptedPolicy) -> list[AdaptedPolicy]:
    """For a policy that samples there are two, since across a kink one may agree by chance."""
    if adapted.points is None:
        return []
    return [replace(adapted, points=points) for points in (adapted.points * 3 // 2, adapted.points * 2 + 1)]


def quadrature_errors(adapted: AdaptedPolicy, occupancy: Occupancy, values: Array) -> Array:
    """The `step_errors` of integrating over a policy's noise."""
    errors = np.zeros(occupancy.mass.shape)
    for finer in finer_quadratures(adapted):
        choices = ask_at(finer, occupancy.time_left[:, -1:])
        errors = np.maximum(errors, step_errors(adapted.problem, occupancy, values, choices))
    return errors


def step_errors(problem: Problem, occupancy: Occupancy, values: Array, finer: ActionDistribution) -> Array:
    """What each step may be off by, shape (intervals, states, cells).

    `finer` are more accurate choices at the decision times, with leading shape (intervals, states, 1). The error of
    a later step is taken in proportion to its length.
    """
    cells = occupancy.time_left.shape[1]
    differences = values_of(problem, occupancy, values, np.array(cells), finer) - values[:, :, -1:]
    return np.asarray(DIFFERENCE_MARGIN * np.abs(differences) * np.arange(1, cells + 1) / cells)


def rounding(problem: Problem, cost: float) -> float:
    """What it may matter that actions are float32."""
    return 1e-8 * (problem.profit_scale * problem.machines + cost)
