"""The path of `surrogate` in earlier releases."""

from cbp_agents.learning.surrogate import is_smooth, rates_tie, with_random_start
from cbp_agents.learning.surrogate import surrogate_problem as practice_problem

__all__ = ["is_smooth", "practice_problem", "rates_tie", "with_random_start"]
