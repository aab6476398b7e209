"""The paper's two policies for an unknown base rate. Both read one table of known-rate optima."""

from typing import Any

import numpy as np

from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.solvers.bayes.oracle import rate_table
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.state import State
from cbp_gym.variants.unknown_rate import UnknownRate

_RIGHT_LOOP = """CertaintyEquivalentPolicy keeps its estimate in `state`, and got none in mid-episode. Pass it on:

    state = None
    while not terminated:
        action, state = policy.predict(observation, state)
        observation, reward, terminated, truncated, info = env.step(action)

Where an episode starts with less than the whole horizon, pass episode_start=True on its first call."""


class _TablePolicy(ReferencePolicy):
    """Plays the known-rate optimum for some estimate of the base rate."""

    problem: UnknownRate

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        if not isinstance(self.problem, UnknownRate):
            raise InputError(f"{type(self).__name__} needs an unknown base rate. Use CBP-Unknown-v0, or OptimalPolicy.")
        self.table = rate_table(self.problem)

    def _rates_if_known(self, base_rate: Array, state: State) -> Array:
        return self.table.rates(base_rate, state.level, self._midpoint(state))


class OraclePolicy(_TablePolicy):
    """Play the optimum for the true base rate. `evaluate` shows it that rate, which no learner can see.

    Args:
        env: An unknown base rate, as an id, a scenario file, an env or a vector env. To step it yourself, make it
            with `observe_base_rate=True`.

    Example:
        >>> from cbp_baselines import evaluate
        >>> score = evaluate(OraclePolicy("CBP-Unknown-v0"), "CBP-Unknown-v0")
        >>> round(score.value, 1), round(score.optimum, 1)  # It beats the best policy that must learn the rate.
        (12.1, 11.9)
    """

    name = "oracle"
    phases = 0  # It never estimates.

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        self.problem = self.problem.with_drawn_rate_shown()

    def _check(self, observations: Array) -> None:
        if observations.shape[-1:] == (self.problem.layout.width - 1,):
            raise InputError(
                "OraclePolicy needs the true base rate, and this observation lacks it. Make the env with "
                "observe_base_rate=True, or score the policy with evaluate, which shows it the rate."
            )
        super()._check(observations)

    def rates(self, state: State) -> Array:
        assert state.base_rate is not None
        return self._rates_if_known(state.base_rate, state)


class CertaintyEquivalentPolicy(_TablePolicy):
    """Act as if the posterior mean were the base rate, frozen within each of several equal phases of the horizon.

    It estimates again at its first decision at or after a phase's start. The estimate lives in `predict`'s `state`.

    Args:
        env: An unknown base rate, as an id, a scenario file, an env or a vector env.
        reoptimizations: How often it estimates after the start, which is one less than the number of phases.

    Example:
        >>> import cbp_gym
        >>> env = cbp_gym.make("CBP-Unknown-v0")
        >>> policy = CertaintyEquivalentPolicy(env)
        >>> observation, info = env.reset(seed=0)
        >>> action, state = policy.predict(observation)
        >>> observation, *_ = env.step(action)
        >>> action, state = policy.predict(observation, state)
    """

    name = "certainty-equivalent"

    def __init__(self, env: EnvLike, reoptimizations: int = 4) -> None:
        self.reoptimizations = checks.whole("reoptimizations", reoptimizations, 0, 10**9)
        self.phases = self.reoptimizations + 1
        super().__init__(env)

    def rates(self, state: State) -> Array:
        return self._decide(state, memory=None, episode_start=True)[0]

    def _decide(self, state: State, memory: Any, episode_start: Any) -> tuple[Array, Any]:
        assert state.exposure is not None
        elapsed = 1 - state.time_left / self.problem.horizon
        phase = np.minimum(np.floor((elapsed + 1e-12) * self.phases), self.reoptimizations)
        starting = elapsed <= 1e-12
        if episode_start is not None:
            starting = starting | np.asarray(episode_start, bool)
        estimate = self.problem.posterior_mean(state.level[:, 0], state.exposure)
        if memory is not None:
            if np.shape(memory) != (2, phase.size):
                raise InputError("state does not fit this batch. Pass what predict last returned for the same rows.")
            last_phase, last_estimate = memory
            estimate = np.where(starting | (phase != last_phase), estimate, last_estimate)
        elif not starting.all():
            raise InputError(_RIGHT_LOOP)
        return self._rates_if_known(estimate, state), (phase, estimate)
