"""True values under periodic inspection. Steps are exact, so only a quadrature or the list of rates has an error."""

from cbp_baselines.engine.stepped import periodic_optimum
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.values.table import ValueTable
from cbp_gym.model.problem import Problem


def periodic_table(problem: Problem, adapted: AdaptedPolicy | None, gamma: float, seconds: float) -> ValueTable:
    """With no policy it is the optimum's, among as many rates as about `seconds` allow."""
    if adapted is None:
        grid.check_followable(problem, 1)
        optimum = periodic_optimum(problem, seconds, gamma)
        table = ValueTable(problem, optimum.policy, gamma)
        table.error = optimum.error
    else:
        grid.check_followable(problem, grid.joint_options(adapted))
        table = ValueTable(problem, grid.ask_on_grid(adapted, 0), gamma)
        step_errors = grid.quadrature_errors(adapted, problem, table.values, gamma)
        table.error = float(step_errors.max(axis=(1, 2)).sum())  # A first action may lead to any state.
    table.error += grid.rounding(problem, problem.least_cost)
    return table
