"""One machine of the system, whose level is hidden behind noisy readings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from cbp_gym.declared.gauge import GAUGE_ENTRIES, Gauge
from cbp_gym.errors import InputError
from cbp_gym.maintenance.problem import MaintainedMachine
from cbp_gym.maintenance.system import MACHINE_ENTRIES
from cbp_gym.model import checks
from cbp_gym.model.sensor import Layout, Sensor


@dataclass(frozen=True, kw_only=True)
class NoisyMachine(MaintainedMachine):
    """Its states and their numbers are those of the machine in view.

    Attributes:
        reading_noise: The standard deviation of a reading, in levels.
    """

    reading_noise: float
    n_rates: int

    @classmethod
    def _parse_fields(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        noise = _parse_noise(given["reading_noise"])
        _check_steps(cls._parse_steps(given))
        return {**super()._parse_fields(given), "reading_noise": noise}

    def _own_to_arguments(self) -> dict[str, Any]:
        return {**super()._own_to_arguments(), "reading_noise": self.reading_noise}

    def _make_sensor(self) -> Sensor:
        return self.gauge

    @cached_property
    def gauge(self) -> Gauge:
        in_view = self._make_layout()
        hidden = len(MACHINE_ENTRIES)
        layout = Layout(entries=GAUGE_ENTRIES + in_view.entries[hidden:], scales=in_view.scales, info=in_view.info)
        levels = np.ascontiguousarray(self.conditions.levels[:, 0])
        return Gauge(layout, self.reading_noise, self.system.failure_level, levels, self.graph.observations[:, hidden:])

    @property
    def info_lines(self) -> dict[str, tuple[type, int | slice]]:
        return {}

    @cached_property
    def with_level_in_view(self) -> MaintainedMachine:
        """This problem with a perfect gauge."""
        return self.with_arguments({"reading_noise": None})

    @cached_property
    def in_continuous_time(self) -> Self:
        """Readings come only at the decision times, so the optimum is that of the env as it is stepped."""
        return self


def _parse_noise(given: Any) -> float:
    try:
        return checks.positive("reading_noise", given)
    except InputError as error:
        raise InputError(f"{error} For a perfect gauge, use None.") from None


def _check_steps(steps: Mapping[str, Any]) -> None:
    """Name all that is missing at once."""
    needs = []
    if steps["n_rates"] is None:
        needs.append("n_rates, such as 11, since its optimum is solved for a list of rates")
    if steps["react_to_shocks"]:
        needs.append("react_to_shocks=False, since a step that ends at each shock would give the level away")
    if steps["random_start"]:
        needs.append("random_start=0, since a belief about the level starts from a new machine")
    if needs:
        raise InputError(f"reading_noise needs {'; and '.join(needs)}. Set that, or set reading_noise to None.")
