"""One machine whose base rate is drawn at each reset from a Gamma prior."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.episodes import Episodes
from cbp_gym.dynamics.packed_model import Model
from cbp_gym.model import checks
from cbp_gym.model.arguments import REVENUE, Argument
from cbp_gym.model.prior import GammaPrior
from cbp_gym.model.problem import Problem
from cbp_gym.model.sensor import Layout, Sensor
from cbp_gym.model.state import State
from cbp_gym.variants.entries import shared_scales
from cbp_gym.variants.known_rate import (
    MACHINE_ENTRIES,
    NEEDS_FLEET,
    NEEDS_ONE_KNOWN_MACHINE,
    KnownRate,
    curves_to_arguments,
    decode_machine,
    parse_machine,
    write_machine,
)

_ENTRIES = (*MACHINE_ENTRIES, "exposure", "posterior_mean")
_EXPOSURE, _POSTERIOR_MEAN, _BASE_RATE = range(len(MACHINE_ENTRIES), len(_ENTRIES) + 1)


class PosteriorSensor:
    """Shows the machine, its exposure, its posterior mean and, with `observe_base_rate`, the drawn rate.

    A rate `λ` is shown as `λ/(λ + prior mean)`, which is bounded and puts the prior's mean at 1/2.
    """

    def __init__(self, problem: "UnknownRate") -> None:
        self._problem = problem
        self.layout = Layout(
            entries=(*_ENTRIES, "base_rate") if problem.observe_base_rate else _ENTRIES,
            scales={**shared_scales(problem), "max_exposure": problem.max_exposure},
            info=(*Layout.info, "posterior_shape", "posterior_rate"),
        )

    @staticmethod
    def write(model: Model, episodes: Episodes, out: Array) -> None:
        prior_mean = model.prior_shape / model.prior_rate
        for row in range(episodes.rows):
            write_machine(model, episodes, out, row)
            out[row, _EXPOSURE] = min(episodes.exposure[row] * (1 / model.max_exposure), 1.0)
            shape = episodes.posterior_shape[row]
            out[row, _POSTERIOR_MEAN] = shape / (shape + prior_mean * episodes.posterior_rate[row])
        if out.shape[1] > _BASE_RATE:
            for row in range(episodes.rows):
                base_rate = episodes.base_rate[0, row]
                out[row, _BASE_RATE] = base_rate / (base_rate + prior_mean)

    def decode(self, observations: Array) -> State:
        prior = self._problem.prior
        machine = decode_machine(self._problem, observations)
        exposure = observations[:, _EXPOSURE].clip(0, 1) * prior.max_exposure
        # A chosen start can run the exposure past its entry's bound. The posterior mean still holds it.
        beyond = observations[:, _EXPOSURE] >= 1
        if beyond.any():
            posterior_mean = self._decode_rate(observations[:, _POSTERIOR_MEAN])
            implied = (prior.shape + machine.level[:, 0]) / posterior_mean - prior.rate
            exposure = np.where(beyond, implied.clip(prior.max_exposure, 2 * prior.max_exposure), exposure)
        base_rate = self._decode_rate(observations[:, _BASE_RATE]) if self._problem.observe_base_rate else None
        return replace(machine, exposure=exposure, base_rate=base_rate)

    def _decode_rate(self, entries: Array) -> Array:
        share = entries.clip(1e-30, 1 - 1e-8)
        return np.asarray(self._problem.prior_mean * share / (1 - share))


@dataclass(frozen=True, kw_only=True)
class UnknownRate(Problem):
    """One machine whose base rate is drawn from a Gamma prior with mean `base_rates[0]`.

    Attributes:
        prior_cv: The prior's coefficient of variation.
        observe_base_rate: Whether the observation shows the drawn rate.
    """

    prior_cv: float
    observe_base_rate: bool

    own_arguments: ClassVar[dict[str, Argument]] = {
        "prior_mean": Argument(1, "The mean of the Gamma prior that each episode draws its base rate from."),
        "prior_cv": Argument(1, "That prior's coefficient of variation."),
        "observe_base_rate": Argument(False, "Whether the observation shows the drawn rate, as the Oracle needs."),
        "revenue": REVENUE,
    }
    foreign_arguments: ClassVar[dict[str, str]] = {
        **NEEDS_FLEET,
        **NEEDS_ONE_KNOWN_MACHINE,
        "base_rate": "the rate is drawn from the prior. Set prior_mean and prior_cv, or use CBP-v0",
    }

    @classmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        return {
            **parse_machine(given, max_rate, "prior_mean"),
            "prior_cv": checks.number("prior_cv", given["prior_cv"], 1e-9, 10),
            "observe_base_rate": checks.flag("observe_base_rate", given["observe_base_rate"]),
        }

    def _own_to_arguments(self) -> dict[str, Any]:
        return {
            "prior_mean": self.prior_mean,
            "prior_cv": self.prior_cv,
            "observe_base_rate": self.observe_base_rate,
            **curves_to_arguments(self),
        }

    def _make_sensor(self) -> Sensor:
        return PosteriorSensor(self)

    @property
    def observation_meanings(self) -> dict[str, Any]:
        """A drawn rate is shown against the prior's mean."""
        drawn_rate_scale = {"prior_mean": self.prior_mean} if self.observe_base_rate else {}
        return {**super().observation_meanings, **drawn_rate_scale}

    @cached_property
    def prior(self) -> GammaPrior:
        mean = self.base_rates[0]
        return GammaPrior(mean, self.prior_cv, max_exposure=self.horizon * self.top_intensity / mean)

    @property
    def shows_drawn_rate(self) -> bool:
        return self.observe_base_rate

    def with_drawn_rate_shown(self) -> Self:
        return replace(self, observe_base_rate=True)

    def usual_state(self, level: Array, time_left: Array) -> State:
        exposure = np.minimum(self.prior.usual_exposure(level[:, 0]), self.prior.max_exposure)
        base_rate = np.full(time_left.size, self.prior.mean) if self.observe_base_rate else None
        return State(level, time_left, exposure, base_rate)

    def hazard(self, state: State, wear: Array, duration: Array) -> Array:
        assert state.exposure is not None
        added_exposure = wear * duration[:, None]
        if state.base_rate is not None:
            return np.asarray(added_exposure * state.base_rate[:, None])
        # The integral of the posterior mean, which falls as exposure passes without a shock.
        log_growth = np.log1p(added_exposure / (self.prior.rate + state.exposure[:, None]))
        return np.asarray((self.prior.shape + state.level) * log_growth)

    def with_known_rate(self, base_rate: float) -> KnownRate:
        """The same machine, once its base rate is known."""
        shared = {field.name: getattr(self, field.name) for field in fields(Problem)}
        return KnownRate(**{**shared, "base_rates": (base_rate,)})

    @property
    def prior_mean(self) -> float:
        return self.prior.mean

    @property
    def prior_shape(self) -> float:
        return self.prior.shape

    @property
    def prior_rate(self) -> float:
        return self.prior.rate

    @property
    def max_exposure(self) -> float:
        return self.prior.max_exposure

    def posterior_mean(self, level: Array, exposure: Array) -> Array:
        return self.prior.posterior_mean(level, exposure)
