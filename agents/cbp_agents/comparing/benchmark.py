"""The main job: train, and score learners and users' policies beside the references."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import cbp_agents
from cbp_agents.comparing.held_out import held_out, held_out_notices
from cbp_agents.comparing.lookup import PolicyMaker, find_policy, reference_names
from cbp_baselines import Score, evaluate
from cbp_baselines.optimum import optimum_or_bound
from cbp_baselines.progress import Show
from cbp_baselines.scoring.policy.matching import OtherEnvWarning
from cbp_baselines.stored_optima import problem_digest
from cbp_baselines.sweeps.processes import ProcessPool, process_count
from cbp_baselines.sweeps.side_by_side import run_side_by_side
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.errors import InputError
from cbp_gym.model.scenario import Scenario

FORMAT_VERSION = 1
TRAINING_COSTS = ("steps", "cpu_seconds", "machines_in_training")
_CURVE_EPISODES = 1000
_CURVE_EPISODES_HELD_OUT = 4000  # They are spread over many contexts.


def training_of(policy: Any) -> dict[str, Any]:
    """What `train` recorded on it, if anything."""
    return getattr(policy, "cbp_training", None) or {}


def is_model_based(policy: Any) -> bool:
    return bool(training_of(policy).get("model_based"))


@dataclass(frozen=True)
class Entry:
    """A row of the table.

    Attributes:
        name: As it was given on the command line.
        kind: "reference", "learner" or "user".
        policy: The policy itself, unless it failed.
        score: Its score, unless it failed.
        failure: What left it without a score.
        notices: What a reader should know about the score.
        seed: A learner's.
        curve: Pairs of training steps and the gap at that point.
    """

    name: str
    kind: str
    policy: Any = None
    score: Score | None = None
    failure: str | None = None
    notices: Sequence[str] = ()
    seed: int | None = None
    curve: Sequence[tuple[int, float]] = ()

    @property
    def label(self) -> str:
        return self.name if self.seed is None else f"{self.name}, seed {self.seed}"

    @property
    def training(self) -> dict[str, Any]:
        return training_of(self.policy)

    def to_dict(self) -> dict[str, Any]:
        scored = self.score.to_dict() if self.score else dict.fromkeys(("value", "error", "gap", "skill"))
        costs = {key: self.training[key] for key in TRAINING_COSTS if key in self.training}
        return {
            "name": self.name,
            "seed": self.seed,
            **scored,
            **costs,
            "model_based": is_model_based(self.policy),
            "notices": list(self.notices),
            "failure": self.failure,
        }


@dataclass(frozen=True)
class Benchmark:
    """A table of scores.

    Attributes:
        scenario: What the entries were scored on.
        entries: Its rows.
        notices: What a reader should know about all of them.
    """

    scenario: Scenario
    entries: Sequence[Entry]
    notices: Sequence[str] = field(default_factory=tuple)

    def to_dict(self) -> dict[str, Any]:
        best = optimum_or_bound(self.scenario.problem)
        return {
            "format_version": FORMAT_VERSION,
            "id": self.scenario.id,
            "arguments": self.scenario.plain_arguments,
            "optimum": best.value,
            "optimum_is_bound": best.is_bound,
            "policies": [entry.to_dict() for entry in self.entries],
            "notices": list(self.notices),
        }


def scored(name: str, kind: str, make: PolicyMaker, env: EnvLike, is_transfer: bool = False, **scoring: Any) -> Entry:
    """Make a policy and score it. What goes wrong in a user's code becomes the entry's `failure`.

    With `is_transfer`, the env is meant to differ from the training's, and that earns no notice.
    """
    noticed = (UserWarning,) if is_transfer else (UserWarning, OtherEnvWarning)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            policy = make()
            entry = Entry(name, kind, policy, evaluate(policy, env, **scoring))
        except (Exception, SystemExit) as error:
            if kind != "user":
                raise
            failure = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            entry = Entry(name, kind, failure=failure)
    notices = list(dict.fromkeys(str(each.message) for each in caught if each.category in noticed))
    notices += entry.training.get("notices", [])
    machines = problem_of(env).machines
    size = entry.training.get("machines_in_training", machines)
    if size < machines:
        notices.append(
            f"It learned on a like fleet of {size} machines, and its steps and CPU time are that training's."
        )
    return replace(entry, notices=notices)


def trained(
    algo: str,
    scenario: Scenario,
    seed: int,
    steps: int | None,
    log_dir: Path,
    with_curve: bool,
    show: Show | None = None,
) -> Entry:
    """Train one agent on `scenario`, and score it on what that holds out. `with_curve` also does so along the way."""
    from cbp_agents.learning.watching import train_with_progress

    scoring = held_out(scenario)
    # Neither measure reaches the learner, nor picks the model that is reported.
    measure = partial(_held_out_gap, scoring) if scenario.problem.held_out_arguments else _training_gap
    model, curve = train_with_progress(algo, scenario, seed, steps, log_dir, measure if with_curve else None, show)
    return replace(scored(algo, "learner", lambda: model, scoring), seed=seed, curve=curve)


def _training_gap(model: Any) -> float:
    """On the model's own env, which for a large fleet is the small one that it learns on."""
    return evaluate(model, model.get_env(), episodes=_CURVE_EPISODES).gap


def _held_out_gap(scenario: Scenario, model: Any) -> float:
    """Simulated, since an exact score of every context takes seconds."""
    return evaluate(model, scenario, method="simulation", episodes=_CURVE_EPISODES_HELD_OUT).gap


@dataclass(frozen=True)
class _Run:
    """One learner's training on one seed. Its agent and its logs go under `out`."""

    algo: str
    seed: int
    steps: int | None
    out: Path

    @property
    def folder(self) -> Path:
        return self.out / f"{self.algo}-seed-{self.seed}"

    def train(self, scenario: Scenario, show: Show | None = None) -> Entry:
        log_dir = self.out / "tensorboard" / f"seed-{self.seed}"
        entry = trained(self.algo, scenario, self.seed, self.steps, log_dir, with_curve=True, show=show)
        cbp_agents.save(entry.policy, self.folder)
        return entry

    def train_in_worker(self, reopen: Callable[[], Scenario], identity: tuple[str, float], show: Show) -> Entry | None:
        """The entry, less its policy. None if the scenario rests on something that only the parent has registered."""
        try:
            with warnings.catch_warnings(action="ignore"):  # The parent has shown them.
                scenario = reopen()
                is_same = _identity(scenario) == identity
        except InputError:
            return None
        return replace(self.train(scenario, show), policy=None) if is_same else None


def _identity(scenario: Scenario) -> tuple[str, float]:
    """What shows that two processes have the same problem, and the same theory of it."""
    return problem_digest(scenario.problem), optimum_or_bound(held_out(scenario).problem).value


def _train_on_pool(
    pool: ProcessPool, runs: Sequence[_Run], scenario: Scenario, reopen: Callable[[], Scenario]
) -> list[Entry]:
    """A run that a worker declines is trained here."""
    identity = _identity(scenario)
    calls = [partial(run.train_in_worker, reopen, identity) for run in runs]
    entries = run_side_by_side(pool, calls, f"{len(runs)} agents, {pool.jobs} at a time")
    return [
        replace(entry, policy=cbp_agents.load(run.folder)) if entry else run.train(scenario)
        for run, entry in zip(runs, entries, strict=True)
    ]


def _shipped(algo: str, scoring: Scenario) -> Entry:
    entry = scored(algo, "learner", partial(cbp_agents.pretrained, algo, scoring.id), scoring)
    return replace(entry, seed=entry.training["seed"])


def run_benchmark(
    scenario: Scenario,
    reopen: Callable[[], Scenario],
    *,
    learners: Sequence[str],
    seeds: Sequence[int],
    steps: int | None,
    pretrained: bool,
    policies: Sequence[tuple[str, PolicyMaker]],
    out: Path,
    jobs: int,
) -> Benchmark:
    """The references, then each learner's seeds or its shipped agent, then the user's named `policies`.

    Learners train on `scenario`, and all are scored on `held_out(scenario)`, for which `policies` must be made.
    Each trained agent is saved under `out` as it finishes, so that an interruption loses only those under way.

    Up to `jobs` worker processes train side by side, with the same results. Each gets the scenario from `reopen`,
    which imports any module that registers it.
    """
    scoring = held_out(scenario)
    runs = [] if pretrained else [_Run(algo, seed, steps, out) for algo in learners for seed in seeds]
    processes = min(process_count(jobs), len(runs)) if runs else 1
    with ProcessPool(processes) as pool:
        if not pool.is_here:
            pool.preload("cbp_agents.learning.watching")
        # These come first, so that the workers find the kernels in numba's cache.
        references = [
            scored(name, "reference", partial(find_policy, name, scoring), scoring)
            for name in reference_names(scoring.problem)
        ]
        users = [scored(name, "user", make, scoring) for name, make in policies]
        if pretrained:
            agents = [_shipped(algo, scoring) for algo in learners]
        elif pool.is_here:
            agents = [run.train(scenario) for run in runs]
        else:
            agents = _train_on_pool(pool, runs, scenario, reopen)
    return Benchmark(scoring, [*references, *agents, *users], held_out_notices(scenario.problem))
