"""The Gymnasium environments."""

from collections.abc import Mapping
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import FLOAT32, Batch
from cbp_gym.envs.curriculum import Adjustable, WithContexts, add_argument_attributes
from cbp_gym.envs.manual import RENDER_MODE, add_manual, variant_of
from cbp_gym.envs.rendering import RENDER_METADATA, Recorder
from cbp_gym.envs.seeding import follow_np_random
from cbp_gym.errors import EpisodeOverError, InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_space, check_actions, observation_space
from cbp_gym.model.starts import parse_start
from cbp_gym.variants.context import Contextual
from cbp_gym.variants.fleet import Fleet
from cbp_gym.variants.known_rate import KnownRate
from cbp_gym.variants.memory import HiddenLevel
from cbp_gym.variants.unknown_rate import UnknownRate


def check_first_argument(name: str, value: object) -> None:
    """RLlib calls an env class with one argument, a dict."""
    if isinstance(value, Mapping):
        raise InputError(
            f"The env's first argument is {name}, and it got a dict, as when RLlib calls an env class with env_config. "
            'Give RLlib an id such as "cbp_gym:CBP-v0" in place of the class, or pass the arguments by keyword.'
        )


class ProductionEnv(Adjustable, gym.Env[Array, Any]):
    """Choose production rates for machines that wear faster the harder they run. A subclass names the `variant`.

    Attributes:
        problem: The validated arguments.
        observation_names: The name of each entry of an observation, in order.
    """

    metadata: dict[str, Any] = dict(RENDER_METADATA)  # noqa: RUF012 (Gymnasium declares it so)
    variant: ClassVar[type[Problem]]
    _followed_seed: int | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        add_manual(cls, {"render_mode": RENDER_MODE})
        if "variant" in vars(cls):
            add_argument_attributes(cls, [cls.variant])

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        check_first_argument("render_mode", render_mode)
        self.render_mode = render_mode
        self.metadata = dict(self.metadata)
        self.pose(self._parse(arguments))

    def _parse(self, arguments: dict[str, Any]) -> Problem:
        return variant_of(self).parse(arguments)

    def pose(self, problem: Problem) -> None:
        """Take on a problem, and drop any running episode.

        Args:
            problem: Another env's `problem`, or a changed copy of this one's.
        """
        self._problem = problem
        self.observation_names = problem.observation_names
        self.observation_space = observation_space(problem)
        self.action_space = action_space(problem)
        earlier = vars(self).get("_batch")
        self._batch = Batch(problem, 1, is_env=True)
        if earlier:
            self._batch.go_on_from(earlier)
        self._recorder = Recorder.for_mode(self.render_mode, problem, 1)
        # A float32 action of this shape needs no check outside the kernel. A discrete one always does.
        self._unchecked_shape = None if problem.n_rates else (problem.action_width,)
        self._actions = np.zeros((1, problem.action_width), np.float32)
        self._running = False

    def _take_on(self, problem: Problem) -> None:
        self._batch.change(problem)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Begin an episode.

        Args:
            seed: Fixes this episode and all later ones. Without one, they follow `np_random`.
            options: May choose the start, by `level` and `time_left`. An unknown base rate also takes `exposure`
                and `base_rate`, and a list of contexts takes the index `context`. A declared system takes
                `state` in place of `level`.

        Returns:
            The observation, shape (width,), and the info.
        """
        start = parse_start(self.problem, options)
        if seed is None:
            self._followed_seed = follow_np_random(self, self._batch, self._followed_seed)
        else:
            self._batch.seed(seed)
            self._followed_seed = int(seed)
            super().reset(seed=self._followed_seed)
        observation = self._batch.reset(start=start)[0]
        self._running = True
        if self._recorder:
            self._recorder.record(self._batch, restarted=np.ones(1, bool))
        return observation, self._batch.row_info(0)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold the action's rates until the next decision.

        Args:
            action: An element of `action_space`. A continuous one is clipped to it.

        Returns:
            The observation, the reward, `terminated`, `truncated` (always False) and the info.
        """
        if not self._running:
            raise EpisodeOverError("No episode is running: it has ended or not begun. Call reset() before step().")
        batch = self._batch
        if type(action) is np.ndarray and action.dtype is FLOAT32 and action.shape == self._unchecked_shape:
            self._actions[0] = action
            observations = batch.advance(self._actions)
        else:
            observations = batch.advance(check_actions(self.problem, action, ()))
        self._running = not batch.endings
        if self._recorder:
            self._recorder.record(batch)
        return observations[0], batch.reward.item(), not self._running, False, batch.row_info(0)

    def render(self) -> Any:
        """Draw the levels and rates of the episode so far.

        Returns:
            An RGB image of shape (480, 640, 3), or None without a `render_mode`.
        """
        return self._recorder.frame(0) if self._recorder else None


# skrl tells an env's kind by its direct base classes alone, so each of these names Gymnasium's again.


class KnownRateEnv(ProductionEnv, gym.Env[Array, Any]):
    """One machine with a known base rate: `CBP-v0`, `CBP-BangBang-v0`, `CBP-Base-v0` and `CBP-Safe-v0`.

    Observation:
        level: From −1 when new to 1 at failure.
        time_left: From 1 at the start to −1 at the maintenance.
        inverse_levels_left: One over the number of shocks to failure.

    Info: `level`, `time_left` and the applied `rate`, in the problem's units. With a cap on the risk, `cost` is 1 on
    the step that fails, and otherwise 0.

    Example:
        >>> env = gym.make("CBP-v0", base_rate=4)
        >>> observation, info = env.reset(seed=0, options={"level": 5})
        >>> observation
        array([0. , 1. , 0.2], dtype=float32)
        >>> env.step([-1])[4]
        {'level': 5, 'time_left': 14.5, 'rate': 0.0}
    """

    variant = KnownRate


class UnknownRateEnv(ProductionEnv, gym.Env[Array, Any]):
    """One machine whose base rate is drawn at each reset from a Gamma prior: `CBP-Unknown-v0`.

    Observation:
        level: From −1 when new to 1 at failure.
        time_left: From 1 at the start to −1 at the maintenance.
        inverse_levels_left: One over the number of shocks to failure.
        exposure: The integral of the wear curve so far, as a share of the most that a horizon holds.
        posterior_mean: m/(m + prior_mean), where m is the posterior mean of the base rate.
        base_rate: The drawn rate, scaled alike. Only with `observe_base_rate`.

    Info: `level`, `time_left`, the applied `rate`, `posterior_shape` and `posterior_rate`.

    Example:
        >>> env = gym.make("CBP-Unknown-v0")
        >>> observation, info = env.reset(seed=0, options={"level": 3, "exposure": 1})
        >>> info["posterior_shape"] / info["posterior_rate"]
        2.0
    """

    variant = UnknownRate


class FleetEnv(ProductionEnv, gym.Env[Array, Any]):
    """Machines that share a demand: `CBP-Fleet-v0`, `CBP-FleetAsym-v0`, `CBP-Fleet10-v0` and `CBP-Fleet100-v0`.

    `wear` may be a list with a curve a machine. A failed machine stays off while the others run on.

    Observation:
        level_i: Machine i's level, from −1 when new to 1 at failure.
        inverse_levels_left_i: One over its number of shocks to failure.
        base_rate_i: Its base rate, as a share of the largest.
        time_left: After all machines' entries. From 1 at the start to −1 at the maintenance.

    Info: `time_left`, and `level` and the applied `rate` with an entry a machine.

    Example:
        >>> env = gym.make("CBP-Fleet-v0")
        >>> observation, info = env.reset(seed=0, options={"level": [10, 0]})
        >>> env.step([1, 1])[4]["rate"]
        array([0., 1.])
    """

    variant = Fleet


class ContextEnv(WithContexts, ProductionEnv, gym.Env[Array, Any]):
    """One of a list of machines, drawn at each reset: `CBP-Context-v0`.

    Giving an argument such as `base_rate` fixes it, and takes it out of the default `vary`.

    Observation:
        level: From −1 when new to 1 at this context's failure level.
        time_left: From 1 at the start to −1 at the maintenance.
        inverse_levels_left: One over the number of shocks to failure.
        base_rate, wear_power, revenue_power, corrective_cost, failure_level: Those that vary, in this order. The
            logarithm of each range maps onto ±2/3.

    Info: `level`, `time_left`, the applied `rate`, and the index `context`.

    Example:
        >>> contexts = [{"base_rate": 1}, {"base_rate": 2}]
        >>> env = gym.make("CBP-Context-v0", vary={"base_rate": [0.5, 2]}, contexts=contexts)
        >>> env.reset(options={"context": 1})[0].round(2)
        array([-1.  ,  1.  ,  0.1 ,  0.67], dtype=float32)
        >>> env.unwrapped.contexts[1]["base_rate"]
        2.0
    """

    variant = Contextual


class MemoryEnv(ProductionEnv, gym.Env[Array, Any]):
    """One machine whose level is hidden, so that its shocks must be counted: `CBP-Memory-v0`.

    It refuses `react_to_shocks=False` and `random_start`.

    Observation:
        time_left: From 1 at the start to −1 at the maintenance.
        shock: 1 if the last step ended in a shock, and otherwise 0.

    Info: `time_left` and the applied `rate`.

    Example:
        >>> env = gym.make("CBP-Memory-v0", base_rate=1000)
        >>> observation, info = env.reset(seed=0)
        >>> float(env.step([1])[0][1])
        1.0
    """

    variant = HiddenLevel
