"""Stand-ins for the classes that release 0.2's pickles name. Loading one gives today's object."""

from typing import Any

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.solvers.known import by_context
from cbp_baselines.values.table import ValueTable


class Choices:
    def __setstate__(self, state: dict[str, Any]) -> None:
        rates = state["rates"]
        _become(self, ActionDistribution(rates, state["chances"], np.zeros((*rates.shape[:-2], 0))))


class PeriodicContextRates:
    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, by_context.PeriodicContextRates(state["_problem"]))


class InspectedTable:
    def __setstate__(self, state: dict[str, Any]) -> None:
        _become(self, ValueTable(state["_problem"], state["_choices"], state["_gamma"]), error=state["error"])


class ReactingTable:
    """Its top node stood for the decision time too."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        values = state["values"]
        _become(
            self,
            object.__new__(ValueTable),
            problem=state["_problem"],
            gamma=state["_gamma"],
            cells=values.shape[2] - 1,
            values=np.concatenate([values, values[..., -1:]], axis=2),
            error=state["error"],
            _visits=np.pad(state["_mass"], [(0, 0), (0, 0), (0, 1)]),
        )


def _become(loaded: Any, today: Any, **attributes: Any) -> None:
    vars(loaded).update(vars(today) | attributes)
    loaded.__class__ = type(today)
