"""One run of a learner: what it is given, and how its steps, time and policies are measured."""

import multiprocessing
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

import cbp_gym
from cbp_agents.comparing.benchmark import scored
from cbp_agents.comparing.held_out import held_out
from cbp_agents.comparing.shipped_runs import STANDARD_STEPS
from cbp_baselines import Score
from cbp_baselines.scoring.policy.calling import check_policy
from cbp_baselines.scoring.policy.randomness import seeded_globals
from cbp_baselines.scoring.sampled.simulation import default_episodes
from cbp_gym.dynamics.batch import derive_seed
from cbp_gym.dynamics.meter import StepMeter, counting, counting_all
from cbp_gym.envs.unwrapping import open_plain_scenario
from cbp_gym.errors import InputError
from cbp_gym.model.scenario import Scenario

CURVE_FIELDS = ("value", "error", "regret", "gap", "skill")
_CURVE_SHARE = 10  # A point of the curve that must be simulated plays this many times fewer episodes.
_OTHER_PROCESSES = "It started other processes, whose steps and CPU time are not counted. It may be over its budget."
_TASK_ENVS = 5  # Keeps their episodes apart from those of scoring.


class Task:
    """What `compare` gives a learner for one run. Make one yourself to try a learner on its own.

    Under `compare`, every step of an env of cbp-gym in the learner's own process counts towards `steps`.

    Args:
        env_id: An id or a scenario file.
        seed: The run's.
        steps: The budget.
        scenario: What `env_id` holds, where that has been read already.

    Attributes:
        env_id: The id, or the path of the scenario file.
        seed: For the learner's own generators. Those of Python, numpy and a loaded torch are seeded already.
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
        self, env_id: str = "CBP-v0", seed: int = 0, steps: int = STANDARD_STEPS, *, scenario: Scenario | None = None
    ) -> None:
        self.env_id = env_id
        self.seed = seed
        self.steps = steps
        self._scenario = open_plain_scenario(scenario or env_id)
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
            The env, as `gymnasium.make` gives it.
        """
        with counting(self._meter):
            env = cbp_gym.make(self._scenario.id, **self._arguments(random_start))
        self._seed(env)
        return env

    def make_vec(
        self, num_envs: int, *, random_start: float | None = None, autoreset_mode: Any = "NextStep"
    ) -> gym.vector.VectorEnv[Any, Any, Any]:
        """Make a native vector env, seeded from the run's seed.

        Args:
            num_envs: The number of rows.
            random_start: As for `make`.
            autoreset_mode: As in Gymnasium. Under "NextStep", the step that resets a row counts too.

        Returns:
            The env, as `gymnasium.make_vec` gives it.
        """
        with counting(self._meter):
            arguments = self._arguments(random_start)
            envs = gym.make_vec(self._scenario.id, num_envs, autoreset_mode=autoreset_mode, **arguments)
        self._seed(envs)
        return envs

    def report(self, policy: Any) -> None:
        """Add a point to the learning curve. It costs no steps and no CPU time, and the learner is told nothing.

        Args:
            policy: As for `evaluate`, on the env's raw observations and actions. It is scored at once, and raises
                `InputError` if it cannot be.
        """
        problem = self._scenario.problem
        # An exact score of every context takes seconds.
        method = "simulation" if problem.contexts else "auto"
        self._score(policy, method=method, episodes=max(default_episodes(problem) // _CURVE_SHARE, 8))

    def _arguments(self, random_start: float | None) -> dict[str, Any]:
        if os.getpid() != self._process:
            raise InputError("Steps in another process cannot be counted. Use task.make_vec, which is faster too.")
        changes = {} if random_start is None else {"random_start": random_start}
        return self._scenario.with_arguments(changes).plain_arguments

    def _seed(self, env: Any) -> None:
        seed = derive_seed(derive_seed(self.seed, _TASK_ENVS), self._envs_made)
        self._envs_made += 1
        env.reset(seed=seed)
        env.action_space.seed(seed)

    def _score(self, policy: Any, **scoring: Any) -> Score:
        """Score a policy, as the curve's point for the steps so far."""
        started = time.process_time()
        with counting(StepMeter()):  # A rollout makes envs of its own.
            entry = scored("", "user", lambda: policy, held_out(self._scenario), **scoring)
        self._scoring_seconds += time.process_time() - started
        if entry.score is None:
            raise InputError(f"The policy after {self.steps_taken:,} steps cannot be scored. {entry.failure}")
        figures = entry.score.to_dict()
        if self._curve and self._curve[-1]["steps"] == self.steps_taken:
            self._curve.pop()
        self._curve.append({"steps": self.steps_taken, **{name: figures[name] for name in CURVE_FIELDS}})
        self._notices = list(entry.notices)
        return entry.score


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
    started = time.process_time()
    unused_number = _next_process_number() + 1
    with seeded_globals(task.seed), counting_all(task._meter):
        try:
            policy = learner(task)
        except SystemExit as error:
            raise InputError(f"The learner called exit({error.code!r}). It must return a policy.") from None
    cpu_seconds = time.process_time() - started - task._scoring_seconds
    made_processes = _next_process_number() > unused_number
    try:
        check_policy(policy)
    except InputError as error:
        raise InputError(f"The learner returned no policy. {error}") from None
    score = task._score(policy)
    notices = [*task._notices, _OTHER_PROCESSES] if made_processes else task._notices
    return Run(policy, score, task.steps_taken, cpu_seconds, task._curve, notices)


def _next_process_number() -> int:
    """Python numbers the processes that this one makes. This makes one to read its number, and never starts it."""
    return int(multiprocessing.Process().name.replace(":", "-").rpartition("-")[2])
