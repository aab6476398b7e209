"""A Lagrange multiplier for the cap on risk, learned from the policy's own failures.

rl-zoo3's stored configs name `LagrangeMultiplier`, so it must stay in this module.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, unwrap_vec_wrapper

from cbp_agents.learning.copying import without
from cbp_agents.learning.vec_env import LearnerView, build_vec_env, cost_in
from cbp_gym.dynamics.batch import derive_seed
from cbp_gym.envs.layers import only_records
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem

_RISK_STREAM = 4  # Keeps these episodes apart from those of training, evaluation and scoring.
# The multiplier's first value and its limits, as shares of the problem's `profit_scale`.
_FIRST = 0.2
_LEAST = 1e-3
_MOST = 10.0
# An update waits for this many episodes, and for this many failures, whether seen or allowed.
_EPISODES_AN_UPDATE = 500
_FAILURES_AN_UPDATE = 5
# The most that the multiplier's logarithm moves for that many episodes, and in one update.
_STEP_SIZE = 0.03
_LARGEST_STEP = 0.3
# The policy lags behind the multiplier, so with dual ascent alone the two oscillate. A surcharge in
# proportion to the latest excess damps that. This is the most that it adds to the logarithm.
_DAMPING = 0.8
_MARGIN = 0.05  # Under the cap, in standard deviations of one episode's cost.


def target_risk(cap: float) -> float:
    """The risk to aim at. It lies under the cap, since the last policy lands on either side of it."""
    margin = _MARGIN * math.sqrt(cap * (1 - cap))
    return max(cap - margin, cap / 2)


class _NoiselessEpisodes:
    """Plays a model's policy as it is scored, from new machines and with no noise, in copies of its env.

    Training's own episodes would mislead: many start worn, and clipped noise lowers their rates.
    """

    def __init__(self, model: BaseAlgorithm, view: LearnerView, problem: Problem) -> None:
        env = without(unwrap(model.env), only_records)
        if isinstance(view.unwrapped, DummyVecEnv):
            env = replace(env, outermost=view.unwrapped.envs[0])  # Only a row shows a subclass's own step.
        rows = build_vec_env(env, replace(problem, random_start=0.0), view.num_envs)
        self.problem = problem
        self._model = model
        self._rows = LearnerView(rows, reach=view.reach)
        self._rows.seed(derive_seed((model.seed or 0) + model.num_timesteps, _RISK_STREAM))
        self._observations = self._rows.reset()
        self._starts = np.ones(view.num_envs, bool)
        self._memory: Any = None

    def step(self) -> list[float]:
        """Step every row once. Returns the cost of each episode that ended."""
        actions, self._memory = self._model.predict(self._observations, self._memory, self._starts, deterministic=True)
        self._observations, _, self._starts, infos = self._rows.step(actions)
        return [cost_in(infos[row]) for row in np.flatnonzero(self._starts)]


class LagrangeMultiplier(BaseCallback):
    """Charges the learner for each failure, and moves that charge by dual ascent until the risk is on target.

    It measures the risk on as many steps again as training takes, from which the policy does not learn.

    Args:
        value: The first multiplier, in units of profit. By default a fifth of the problem's `profit_scale`.

    Attributes:
        value: The multiplier now. The next `learn` goes on from it.
    """

    _view: LearnerView
    _episodes: _NoiselessEpisodes

    def __init__(self, value: float | None = None) -> None:
        super().__init__()
        self.value = value
        self._costs: list[float] = []

    def _on_training_start(self) -> None:
        assert self.model.env is not None
        view = unwrap_vec_wrapper(self.model.env, LearnerView)
        if not isinstance(view, LearnerView):
            raise InputError("The env has no LearnerView, so failures cannot be charged. Keep it in vec_env_wrapper.")
        if view is not getattr(self, "_view", None):  # Otherwise it measures on, so short calls of `learn` add up.
            self._view = view
            self._begin_measuring()
        self.value = self.value or _FIRST * self._problem().profit_scale
        self._view.multiplier = self.value

    def _problem(self) -> Problem:
        problem: Problem = self._view.get_attr("problem", 0)[0]
        return problem

    def _begin_measuring(self) -> None:
        if self._problem().max_failure_probability is None:
            raise InputError("The env has no max_failure_probability, so there is no multiplier to learn. Set one.")
        self._episodes = _NoiselessEpisodes(self.model, self._view, self._problem())
        self._costs = []

    def _on_step(self) -> bool:
        self._costs += self._episodes.step()
        if len(self._costs) >= _EPISODES_AN_UPDATE:
            self._update()
        return True  # Training goes on.

    def _update(self) -> None:
        problem = self._episodes.problem
        if problem != self._problem():  # A curriculum has changed the arguments.
            self._begin_measuring()
            return
        assert problem.max_failure_probability is not None and self.value is not None
        failures = sum(self._costs)
        allowed = target_risk(problem.max_failure_probability) * len(self._costs)
        if max(failures, allowed) < _FAILURES_AN_UPDATE:
            return
        excess = min(failures / allowed - 1, 1.0) if allowed else 1.0
        # Under a small cap updates are rare, so each must go further.
        step_size = min(_STEP_SIZE * len(self._costs) / _EPISODES_AN_UPDATE, _LARGEST_STEP)
        moved = self.value * math.exp(step_size * excess)
        self.value = min(max(moved, _LEAST * problem.profit_scale), _MOST * problem.profit_scale)
        self._view.multiplier = self.value * math.exp(_DAMPING * excess)
        self.logger.record("cap/risk", failures / len(self._costs))
        self.logger.record("cap/multiplier", self.value)
        self._costs = []

    def _on_training_end(self) -> None:
        if hasattr(self, "_view"):
            self._view.multiplier = 0.0
