"""One run of a learner: what it is given, and how its steps, time and policies are measured."""

import importlib
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from cbp_agents.comparing.benchmark import scored
from cbp_agents.comparing.envs import ComparedEnv, EnvSource
from cbp_agents.comparing.shipped_runs import STANDARD_STEPS
from cbp_baselines import Score
from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.scoring.policy.calling import check_policy
from cbp_baselines.scoring.policy.randomness import reseeded
from cbp_baselines.scoring.sampled.simulation import default_episodes
from cbp_gym.dynamics.batch import Batch, derive_seed
from cbp_gym.dynamics.meter import StepMeter, counting, counting_all
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.scenario import Scenario
from cbp_gym.model.spaces import to_actions

CURVE_FIELDS = ("value", "error", "regret", "gap", "skill")
_CURVE_SHARE = 10  # A point of the curve that must be simulated plays this many times fewer episodes.
_TASK_ENVS = 5  # Keeps their episodes apart from those of scoring.
_ONE_AT_A_TIME = threading.RLock()  # Runs share the global generators and the clock of CPU time.


class Task:
    """What `compare` gives a learner for one run. Make one yourself to try a learner on its own.

    Under `compare`, every step of an env of cbp-gym in the learner's own process counts towards `steps`. Steps and
    CPU time in other processes do not.

    Args:
        env_id: An id or a scenario file.
        seed: The run's.
        steps: The budget.
        scenario: What `env_id` holds, where that has been read already.
        envs: What to train on and to score on, in place of that.

    Attributes:
        env_id: The id, or the path of the scenario file. Any other env has its name here, and comes from `make`.
        seed: For the learner's own generators. Those of Python, numpy and torch are seeded already.
        steps: The budget. A step of a vector env counts once for each row.

    Example:
        >>> from cbp_agents import compare
        >>> def idle(task):
        ...     envs = task.make_vec(100)
        ...     envs.reset()
        ...     while task.steps_taken < task.steps:
        ...         envs.step(envs.action_space.sample())
        ...     return lambda observations: 0 * observations[:, :1] - 1
        >>> compare({"idle": idle}, "CBP-v0", seeds=1, steps=1000).runs[["steps", "value"]]
           steps  value
        0   1000   -1.0
    """

    def __init__(
        self,
        env_id: str = "CBP-v0",
        seed: int = 0,
        steps: int = STANDARD_STEPS,
        *,
        scenario: Scenario | None = None,
        envs: ComparedEnv | None = None,
    ) -> None:
        self.env_id = env_id
        self.seed = seed
        self.steps = steps
        self._envs = envs or ComparedEnv(EnvSource(scenario or env_id))
        self._process = os.getpid()
        self._meter = StepMeter()
        self._envs_made = 0
        self._curve: list[dict[str, Any]] = []
        self._notices: list[str] = []
        self._scoring_seconds = 0.0

    @property
    def steps_taken(self) -> int:
        """How much of the budget is spent."""
        return self._meter.steps

    def make(self, *, random_start: float | None = None) -> gym.Env[Any, Any]:
        """Make an env, seeded from the run's seed.

        Args:
            random_start: The share of its episodes that begin in a random state. Scores are from new machines.

        Returns:
            The env, as `gymnasium.make` gives it, under any wrappers that `compare` was given.
        """
        seed = self._next_seed()
        with counting(self._meter):
            env = self._envs.train_on.make(_changes(random_start), seed)
        _begin(env, seed)
        return env

    def make_vec(
        self, num_envs: int, *, random_start: float | None = None, autoreset_mode: Any = "NextStep"
    ) -> gym.vector.VectorEnv[Any, Any, Any]:
        """Make a vector env, seeded from the run's seed. It is the native one, or of wrapped envs a `SyncVectorEnv`.

        Args:
            num_envs: The number of rows.
            random_start: As for `make`.
            autoreset_mode: As in Gymnasium. Under "NextStep", the step that resets a row counts too.

        Returns:
            The env, as `gymnasium.make_vec` gives it.
        """
        source = self._envs.train_on
        changes = _changes(random_start)
        seed = self._next_seed()
        with counting(self._meter):
            if source.is_plain:
                arguments = source.scenario.with_arguments(changes).plain_arguments
                envs = gym.make_vec(source.scenario.id, num_envs, autoreset_mode=autoreset_mode, **arguments)
            else:
                rows = range(checks.whole("num_envs", num_envs, 1, checks.MAX_ROWS))
                makers = [partial(source.make, changes, seed + row) for row in rows]
                envs = gym.vector.SyncVectorEnv(makers, autoreset_mode=autoreset_mode)
        _begin(envs, seed)
        return envs

    def report(self, policy: Any) -> None:
        """Add a point to the learning curve. It costs no steps and no CPU time, and the learner is told nothing.

        Args:
            policy: As for `evaluate`, on the observations and actions of `make`'s env. It is scored at once, and
                raises `InputError` if it cannot be.
        """
        problem = self._envs.scored_scenario.problem
        episodes = default_episodes(problem) // _CURVE_SHARE
        is_plain = self._envs.is_scored_plain
        method = "simulation" if problem.contexts and is_plain else "auto"  # A grid for each context takes seconds.
        self._score(policy, method=method, episodes=max(episodes if is_plain else episodes // _CURVE_SHARE, 8))

    def _next_seed(self) -> int:
        if os.getpid() != self._process:
            raise InputError("Steps in another process cannot be counted. Use task.make_vec, which is faster too.")
        self._envs_made += 1
        return derive_seed(derive_seed(self.seed, _TASK_ENVS), self._envs_made - 1)

    def _score(self, policy: Any, **scoring: Any) -> Score:
        """Score a policy, as the curve's point for the steps so far."""
        started = time.process_time()
        if isinstance(policy, ReferencePolicy) and not self._envs.is_scored_plain:
            scoring["method"] = "rollout"  # So that it meets the wrappers, as the learners do
        is_transfer = self._envs.score_on is not None
        with counting(StepMeter()):  # A rollout makes envs of its own.
            entry = scored("", "user", lambda: policy, self._envs.for_scoring(), is_transfer, **scoring)
        self._scoring_seconds += time.process_time() - started
        if entry.score is None:
            raise InputError(f"The policy after {self.steps_taken:,} steps cannot be scored. {entry.failure}")
        figures = entry.score.to_dict()
        if self._curve and self._curve[-1]["steps"] == self.steps_taken:
            self._curve.pop()
        self._curve.append({"steps": self.steps_taken, **{name: figures[name] for name in CURVE_FIELDS}})
        self._notices = list(entry.notices)
        return entry.score


def _changes(random_start: float | None) -> dict[str, Any]:
    return {} if random_start is None else {"random_start": random_start}


def _begin(env: Any, seed: int) -> None:
    env.reset(seed=seed)
    env.action_space.seed(seed)


# From a task to the policy that it has learned.
LearnerFunction = Callable[[Task], Any]


@dataclass(frozen=True)
class Run:
    """A finished run.

    Attributes:
        policy: What the learner returned.
        score: That policy's, on what its env holds out from training.
        steps: Those of all its envs.
        cpu_seconds: The learner's own, without the scoring.
        curve: The steps and the `CURVE_FIELDS` of each report, and last of `policy`.
        notices: What a reader should know about `score`.
    """

    policy: Any
    score: Score
    steps: int
    cpu_seconds: float
    curve: list[dict[str, Any]]
    notices: list[str]


def run_learner(learner: LearnerFunction, task: Task) -> Run:
    """Let a learner do its task, and score the policy that it returns."""
    with _ONE_AT_A_TIME:
        _warm_up(task)
        started = time.process_time()
        with reseeded(task.seed), counting_all(task._meter):
            try:
                policy = learner(task)
            except SystemExit as error:
                raise InputError(f"The learner called exit({error.code!r}). It must return a policy.") from None
        cpu_seconds = time.process_time() - started - task._scoring_seconds
        try:
            check_policy(policy)
        except InputError as error:
            raise InputError(f"The learner returned no policy. {error}") from None
        score = task._score(policy)
    return Run(policy, score, task.steps_taken, cpu_seconds, task._curve, task._notices)


def _warm_up(task: Task) -> None:
    """Compile the env, and load torch so that it is seeded, before the first run in a process is timed."""
    with suppress(ImportError):
        importlib.import_module("torch")
    problem = task._envs.train_on.scenario.problem
    for is_direct in (False, True):
        batch = Batch(problem, 1, direct=is_direct)
        batch.reset()
        batch.step(to_actions(problem, np.zeros((1, problem.machines))))
