"""Find out from played episodes whether a policy's action depends on its observation alone."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.policy import nested
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.calling import Act, Resetting
from cbp_baselines.scoring.policy.episodes import play_out
from cbp_baselines.scoring.policy.nested import Nested
from cbp_baselines.scoring.policy.randomness import reseeded, watch_draws
from cbp_baselines.scoring.policy.seeds import EpisodeSeeds, probe_seeds, share_played
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

_MOST_ROWS = 256
_FEWEST_ROWS = 8
_MOST_ENTRIES = 4_000_000  # of the observations that are kept
_MOST_ASKED_COLD = 32_768
_RANDOM_STATES = 512
_GROUPS = 4
# A network's last digits change with the size of its batch.
_LARGEST_ROUNDING = 1e-4
_MEAN_ROUNDING = 2e-6
_LABEL = "Probing the policy for memory and noise"


@dataclass(frozen=True)
class Behaviour:
    """What a policy's action depends on, beyond its own row's observation.

    Attributes:
        rows: The batch size in which it was played.
        returns_state: A memory that `predict` hands on.
        keeps_memory: A memory of its own.
        has_noise: Random draws.
        reads_batch: The other rows, or their number.
        outlives_episodes: Earlier episodes, by all that can be seen.
    """

    rows: int
    returns_state: bool = False
    keeps_memory: bool = False
    has_noise: bool = False
    reads_batch: bool = False
    outlives_episodes: bool = False

    @property
    def takes_any_batch(self) -> bool:
        """Whether each row's episode is certain to be the same in a batch of any size."""
        return not (self.keeps_memory or self.has_noise or self.reads_batch)

    @property
    def why_not_memoryless(self) -> str | None:
        """Why a grid of its answers would not tell what it does, if so."""
        if self.reads_batch:
            return "the policy's action depends on the other rows of its batch"
        return "the policy has memory or noise" if self.returns_state or not self.takes_any_batch else None

    @property
    def warning_texts(self) -> list[str]:
        """What its score rests on."""
        warning_texts = []
        if self.reads_batch:
            warning_texts.append(
                "This policy's action depends on the other rows of its batch, so its score holds for batches of "
                f"{self.rows} episodes that begin together. For another number, pass a vector env with that many."
            )
        if self.outlives_episodes:
            warning_texts.append(
                "This policy plays the same episodes otherwise the second time. If it remembers earlier episodes, its "
                "score depends on their order: clear its memory on episode_start, or in a method reset()."
            )
        return warning_texts


@dataclass
class _Tape:
    """An `Act` that keeps what it was shown and what it answered."""

    act: Act
    observations: list[Nested] = field(default_factory=list)
    actions: list[Nested] = field(default_factory=list)
    returns_state: bool = False

    def __call__(self, observations: Nested, memory: Any, starting: bool) -> tuple[Nested, Any]:
        actions, memory = self.act(observations, memory, starting)
        self.observations.append(observations)
        self.actions.append(actions)
        self.returns_state |= memory is not None
        return actions, memory


def examine(policy: Any, act: Act, play: Callable[[Act], Any]) -> Behaviour:
    """Have `play` run one batch of episodes with `act`, which calls `policy`, and then ask again in other ways."""

    def record() -> _Tape:
        tape = _Tape(act)
        play(tape)
        return tape

    inner = policy.policy if isinstance(policy, Resetting) else policy
    users = (getattr(inner, "predict", None), type(inner).__call__, inner)
    tape, draws = watch_draws(record, *users)
    rows = nested.count_rows(tape.observations[0])
    if draws:
        return Behaviour(rows, tape.returns_state, has_noise=True)
    if not tape.returns_state and _agrees_cold(tape):
        return Behaviour(rows)
    # A memory of its own may be cleared by any change in the size of the batch, so only a second replay meets it.
    if not all(_agrees_again(tape, np.arange(rows)) for _ in range(1 if tape.returns_state else 2)):
        # Noise sets apart the rows that begin alike. A memory of the last episode does so only the second time.
        first_actions = tape.actions[0]
        began_alike = _are_alike(first_actions, nested.take(first_actions, np.zeros(rows, int)))
        return Behaviour(rows, tape.returns_state, has_noise=True, outlives_episodes=began_alike)
    last_third = np.arange(rows)[: 2 * rows // 3 - 1 : -1] if rows > 2 else np.zeros(1, int)
    try:
        is_independent = _agrees_again(tape, last_third)
        keeps_memory = not tape.returns_state
    except Exception:  # Its memory has a fixed number of rows.
        is_independent = _agrees_again(tape, np.resize(last_third, rows))
        keeps_memory = True
    return Behaviour(rows, tape.returns_state, keeps_memory, reads_batch=not is_independent)


def _agrees_cold(tape: _Tape) -> bool:
    """Whether it answers alike when each observation is an episode's first, in shuffled batches of several sizes."""
    observations = nested.join(tape.observations)
    order = np.random.default_rng(0).permutation(nested.count_rows(observations))[:_MOST_ASKED_COLD]
    batches = [part for part in np.split(order, [1, 8]) if part.size]
    try:
        answers = [tape.act(nested.take(observations, rows), None, True)[0] for rows in batches]
    except Exception:  # It has just acted on these observations, so it minds the size of the batch.
        return False
    played = nested.join(tape.actions)
    return _are_alike(nested.join(answers), nested.take(played, order))


def _agrees_again(tape: _Tape, rows: Array) -> bool:
    """Whether it answers alike when shown these rows' episodes once more."""
    answers = []
    memory = None
    with track_progress(_LABEL, len(tape.observations)) as show:
        for step, observations in enumerate(tape.observations):
            actions, memory = tape.act(nested.take(observations, rows), memory, step == 0)
            answers.append(actions)
            show(step + 1)
    return _are_alike(nested.join(answers), nested.join([nested.take(actions, rows) for actions in tape.actions]))


def _are_alike(actions: Nested, others: Nested) -> bool:
    gaps = nested.differences(actions, others)
    return bool(gaps.max() <= _LARGEST_ROUNDING and gaps.mean() <= _MEAN_ROUNDING)


def in_any_size(examine_in: Callable[[int], Behaviour], rows: int, own_rows: int) -> Behaviour:
    """Examine a policy in batches of `rows`. One that cannot take so many may be made for the env's `own_rows`."""
    try:
        return examine_in(rows)
    except Exception as error:
        try:
            return examine_in(own_rows)
        except Exception:
            raise error from None


def probe_rows(problem: Problem) -> int:
    entries = problem.most_steps * problem.layout.width
    return int(np.clip(_MOST_ENTRIES // entries, _FEWEST_ROWS, _MOST_ROWS))


def behaviour_of(adapted: AdaptedPolicy, own_rows: int = 1) -> Behaviour:
    """How a policy behaves on the compiled batch. `own_rows` is the number of rows of the user's env."""

    def examine_in(rows: int) -> Behaviour:
        return examine(adapted.policy, adapted.act, lambda act: _play(act, adapted.problem, rows))

    behaviour = in_any_size(examine_in, probe_rows(adapted.problem), own_rows)
    if behaviour.why_not_memoryless or _agrees_in_any_company(adapted):
        return behaviour
    return replace(behaviour, reads_batch=True)


def has_memory_under_noise(adapted: AdaptedPolicy) -> bool:
    """Whether, under the same global draws, it acts otherwise some steps into an episode than if that began there.

    There is no telling if it has a generator of its own.
    """

    def seeded(observations: Array, memory: Any = None, starting: bool = True) -> tuple[Array, Any]:
        with reseeded(zlib.crc32(observations.tobytes())):
            return adapted.act(observations, memory, starting)

    tape = _Tape(seeded)
    _play(tape, adapted.problem, probe_rows(adapted.problem))
    middle = len(tape.actions) // 2
    cold, again = (seeded(tape.observations[middle])[0] for _ in range(2))
    return _are_alike(cold, again) and not _are_alike(cold, tape.actions[middle])


def random_states(problem: Problem) -> State:
    """The same few hundred at each call, spread evenly over the states of running episodes."""
    batch = _random_starts(problem)
    batch.reset()
    return batch.state()


def _random_starts(problem: Problem) -> Batch:
    return EpisodeSeeds(0, 0, _RANDOM_STATES).batch(replace(problem, random_start=1.0))


def _agrees_in_any_company(adapted: AdaptedPolicy) -> bool:
    """Whether it acts alike on random states in one batch and in groups. Its own episodes may vary too little."""
    observations = _random_starts(adapted.problem).reset()
    observations = observations[np.argsort(observations[:, 0])]
    by_groups = [adapted.act(group)[0] for group in np.array_split(observations, _GROUPS)]
    return _are_alike(np.concatenate(by_groups), adapted.act(observations)[0])


def _play(act: Act, problem: Problem, rows: int) -> None:
    batch = probe_seeds(problem, rows).batch(problem)
    with track_progress(_LABEL) as show:
        for _ in play_out(act, batch, batch.reset()):
            show(share_played(batch))
