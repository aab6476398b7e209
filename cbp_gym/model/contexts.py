"""What may differ from one episode of a problem to the next, beside its random draws."""

from typing import NamedTuple


class Context(NamedTuple):
    """The parameters of one machine in a list. A power is 0 where the problem's own curve is no power law."""

    base_rate: float
    wear_power: float
    revenue_power: float
    corrective_cost: float
    failure_level: int
