"""The three variants: their own arguments, and what their observations show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.curves import Curve, demand_curve, parse_revenue, parse_wear
from cbp_gym.model.problem import Problem, State

_MACHINE_ENTRIES = ("level", "time_left", "inverse_levels_left")
_NEEDS_PRIOR = dict.fromkeys(
    ("prior_mean", "prior_cv", "observe_base_rate"),
    "it belongs to CBP-Unknown-v0, whose prior takes the place of base_rate",
)
_NEEDS_FLEET = dict.fromkeys(
    ("base_rates", "demand", "penalty", "bonus"),
    'it belongs to CBP-Fleet-v0. One machine takes base_rate and revenue={"demand": D, "penalty": p, "bonus": b}',
)


def _parse_machine(given: Mapping[str, Any], max_rate: float, rate_name: str) -> dict[str, Any]:
    return {
        "base_rates": (checks.positive(rate_name, given[rate_name]),),
        "revenue": parse_revenue(given["revenue"], max_rate),
        "wear": (parse_wear("wear", given["wear"], max_rate),),
    }


def _curve_arguments(problem: Problem) -> dict[str, Any]:
    return {"revenue": problem.revenue.to_argument(), "wear": problem.wear[0].to_argument()}


@dataclass(frozen=True, kw_only=True)
class KnownRate(Problem):
    """One machine whose base rate is known."""

    own_defaults: ClassVar[dict[str, Any]] = {"base_rate": 1, "revenue": {"power": 0.5}}
    foreign_arguments: ClassVar[dict[str, str]] = {**_NEEDS_PRIOR, **_NEEDS_FLEET}

    @classmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        return _parse_machine(given, max_rate, "base_rate")

    def _own_arguments(self) -> dict[str, Any]:
        return {"base_rate": self.base_rates[0], **_curve_arguments(self)}

    @property
    def observation_names(self) -> tuple[str, ...]:
        return _MACHINE_ENTRIES

    def _decode(self, observations: Array) -> State:
        return State(self._decode_level(observations[:, :1]), self._decode_time(observations[:, 1]))


@dataclass(frozen=True, kw_only=True)
class UnknownRate(Problem):
    """One machine whose base rate is drawn from a Gamma prior with mean `base_rates[0]`.

    After `level` shocks and an exposure of `∫ wear(s) dt`, the posterior is Gamma with shape
    `prior_shape + level` (the paper's α₀ + x) and rate `prior_rate + exposure` (β₀ + E).
    """

    prior_cv: float
    observe_base_rate: bool

    own_defaults: ClassVar[dict[str, Any]] = {
        "prior_mean": 1,
        "prior_cv": 1,
        "observe_base_rate": False,
        "revenue": {"power": 0.5},
    }
    foreign_arguments: ClassVar[dict[str, str]] = {
        **_NEEDS_FLEET,
        "base_rate": "the rate is drawn from the prior. Set prior_mean and prior_cv, or use CBP-v0",
    }

    @classmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        return {
            **_parse_machine(given, max_rate, "prior_mean"),
            "prior_cv": checks.number("prior_cv", given["prior_cv"], 1e-9, 10),
            "observe_base_rate": checks.flag("observe_base_rate", given["observe_base_rate"]),
        }

    def _own_arguments(self) -> dict[str, Any]:
        prior = {"prior_mean": self.prior_mean, "prior_cv": self.prior_cv}
        return {**prior, "observe_base_rate": self.observe_base_rate, **_curve_arguments(self)}

    @property
    def prior_mean(self) -> float:
        return self.base_rates[0]

    @property
    def prior_shape(self) -> float:
        return self.prior_cv**-2

    @property
    def prior_rate(self) -> float:
        return self.prior_shape / self.prior_mean

    @property
    def max_exposure(self) -> float:
        return self.horizon * self.top_intensity / self.prior_mean

    def posterior_mean(self, level: Array, exposure: Array) -> Array:
        return np.asarray((self.prior_shape + level) / (self.prior_rate + exposure))

    def with_known_rate(self, base_rate: float) -> KnownRate:
        shared = {field.name: getattr(self, field.name) for field in fields(Problem)}
        return KnownRate(**{**shared, "base_rates": (base_rate,)})

    @property
    def observation_names(self) -> tuple[str, ...]:
        return (*_MACHINE_ENTRIES, "exposure", "posterior_mean", *(("base_rate",) * self.observe_base_rate))

    def _decode(self, observations: Array) -> State:
        level = self._decode_level(observations[:, :1])
        exposure = observations[:, 3].clip(0, 1) * self.max_exposure
        # A chosen start can run the exposure past its entry's bound. The posterior mean still holds it.
        beyond = observations[:, 3] >= 1
        if beyond.any():
            implied = (self.prior_shape + level[:, 0]) / self._decode_rate(observations[:, 4]) - self.prior_rate
            exposure = np.where(beyond, implied.clip(self.max_exposure, 2 * self.max_exposure), exposure)
        base_rate = self._decode_rate(observations[:, 5]) if self.observe_base_rate else None
        return State(level, self._decode_time(observations[:, 1]), exposure, base_rate)

    def _decode_rate(self, entries: Array) -> Array:
        share = entries.clip(1e-30, 1 - 1e-8)
        return np.asarray(self.prior_mean * share / (1 - share))

    def hazard(self, state: State, wear: Array, duration: Array) -> Array:
        assert state.exposure is not None
        added = wear * duration[:, None]
        if state.base_rate is not None:
            return np.asarray(added * state.base_rate[:, None])
        growth = np.log1p(added / (self.prior_rate + state.exposure[:, None]))
        return np.asarray((self.prior_shape + state.level) * growth)


@dataclass(frozen=True, kw_only=True)
class Fleet(Problem):
    """Machines that share a `demand` (D): a shortfall costs `penalty` (p) and a surplus earns `bonus` (b)."""

    demand: float
    penalty: float
    bonus: float

    own_defaults: ClassVar[dict[str, Any]] = {"base_rates": [1, 1], "demand": 1.5, "penalty": 1, "bonus": 0}
    foreign_arguments: ClassVar[dict[str, str]] = {
        **_NEEDS_PRIOR,
        "base_rate": "a fleet takes base_rates, a list with one a machine",
        "revenue": "a fleet's revenue is set by demand, penalty and bonus",
    }

    @classmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        rates = checks.listed("base_rates", given["base_rates"], 1, checks.MAX_MACHINES, "rates, one a machine")
        size = len(rates)
        demand, penalty, bonus = (checks.number(name, given[name]) for name in ("demand", "penalty", "bonus"))
        if bonus > penalty:
            raise InputError(
                f"bonus ({bonus:g}) must be at most penalty ({penalty:g}). Otherwise revenue is not concave "
                "in the total rate, and neither the fleet's solver nor its bound holds."
            )
        wear: tuple[Curve, ...]
        if checks.is_list(given["wear"]):
            curves = checks.listed("wear", given["wear"], size, size, "curves, one for each of base_rates")
            wear = tuple(parse_wear(f"wear[{i}]", curve, max_rate) for i, curve in enumerate(curves))
        else:
            wear = (parse_wear("wear", given["wear"], max_rate),) * size
        return {
            "base_rates": tuple(checks.positive(f"base_rates[{i}]", rate) for i, rate in enumerate(rates)),
            "wear": wear,
            "revenue": demand_curve(demand, penalty, bonus, size * max_rate),
            "demand": demand,
            "penalty": penalty,
            "bonus": bonus,
        }

    def _own_arguments(self) -> dict[str, Any]:
        shared_curve = len(set(self.wear)) == 1
        wear = self.wear[0].to_argument() if shared_curve else [curve.to_argument() for curve in self.wear]
        terms = {"demand": self.demand, "penalty": self.penalty, "bonus": self.bonus}
        return {"base_rates": list(self.base_rates), **terms, "wear": wear}

    @property
    def kinds(self) -> list[list[int]]:
        """The machines, grouped with those that have the same base rate and wear curve."""
        groups: dict[tuple[float, int], list[int]] = {}
        for curve, machines in enumerate(self._machines_by_curve.values()):
            for machine in machines:
                groups.setdefault((self.base_rates[machine], curve), []).append(machine)
        return list(groups.values())

    def subfleet(self, machines: Sequence[int]) -> "Fleet":
        """These machines, with the same demand a machine."""
        demand = self.demand * len(machines) / self.machines
        return replace(
            self,
            base_rates=tuple(self.base_rates[machine] for machine in machines),
            wear=tuple(self.wear[machine] for machine in machines),
            revenue=demand_curve(demand, self.penalty, self.bonus, len(machines) * self.max_rate),
            demand=demand,
        )

    @property
    def observation_names(self) -> tuple[str, ...]:
        entries = ("level", "inverse_levels_left", "base_rate")
        return (*(f"{entry}_{i}" for i in range(self.machines) for entry in entries), "time_left")

    def _decode(self, observations: Array) -> State:
        return State(self._decode_level(observations[:, :-1:3]), self._decode_time(observations[:, -1]))


VARIANTS: dict[str, type[Problem]] = {variant.__name__: variant for variant in (KnownRate, UnknownRate, Fleet)}
