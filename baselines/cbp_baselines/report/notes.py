"""Sentences that the commands' tables and the reports share."""

from cbp_baselines.optimum import with_level_in_view
from cbp_baselines.solvers.solution import ValueFunction


def bracket_notes(best: ValueFunction) -> list[str]:
    """If the readings are noisy, the ends of the optimum's bracket and the worth of a perfect gauge."""
    if not best.problem.gauge:
        return []
    note = f"The proven bracket is from {best.value - best.error:.6g} to {best.value + best.error:.6g}."
    in_view = with_level_in_view(best.problem)
    if in_view is not None:
        worth = max(in_view - best.value, 0)
        note += f" With the level in view {in_view:.6g} is attainable, so a perfect gauge is worth {worth:.2g}."
    return [note]
