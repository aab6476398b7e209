"""Play a policy on the compiled batch, with a control variate for the shocks."""

from dataclasses import replace

import numpy as np

from cbp_baselines.policies.unknown_rate import CertaintyEquivalentPolicy, OraclePolicy
from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.seeds import PLAYING_LABEL, EpisodeSeeds, share_played
from cbp_baselines.scoring.sampled.accounts import Accounts, Played
from cbp_baselines.scoring.sampled.tabulated import play_tabulated
from cbp_baselines.scoring.sampled.tallies import Tally
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.solution import ValueFunction
from cbp_gym.dynamics.batch import Batch
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start

MAX_EPISODES = 100_000_000


def default_episodes(problem: Problem) -> int:
    """A fleet's episode costs the square of its size, and its relative noise falls as it grows."""
    most = 20_000 if problem.machines == 1 else 5_000
    return int(np.clip(2_000_000 // problem.machines**2, 8, most))


def batch_rows(problem: Problem) -> int:
    """How many episodes are best played at once."""
    return max(min(4096, 65_536 // problem.machines), 1)


def scoring_batch(problem: Problem, rows: int, seed: int, first_episode: int = 0) -> Batch:
    return EpisodeSeeds(seed, first_episode, rows).batch(problem)


def simulate(
    adapted: AdaptedPolicy, value_function: ValueFunction, episodes: int, seed: int, start: Start | None = None
) -> Outcome:
    """The plain mean outcome of a reference policy's episodes. The arguments are as for `play`."""
    rows = batch_rows(adapted.problem)
    tally = Tally()
    with track_progress(PLAYING_LABEL, episodes, step=min(rows, episodes)) as show:
        for first in range(0, episodes, rows):
            tally.add(
                play(adapted, value_function, EpisodeSeeds(seed, first, min(rows, episodes - first)), start=start)
            )
            show(first + rows)
    return tally.outcome()


def play(
    adapted: AdaptedPolicy,
    value_function: ValueFunction,
    seeds: EpisodeSeeds,
    keep_steps: bool = False,
    *,
    start: Start | None = None,
    restart: bool = False,
) -> Played:
    """One episode in each row. The arguments are as for `Accounts`.

    An ended row shows its last running observation again, on which any policy is defined. With `restart` it shows
    further episodes instead, as a vector env would. They do not count.
    """
    problem = replace(adapted.problem, random_start=0.0)
    accounts = Accounts(problem, seeds, value_function, keep_steps, start)
    batch = accounts.batch
    if not keep_steps and seeds.speed_ups is None and _reads_own_table(adapted):
        accounts.profits += play_tabulated(batch, adapted.policy.table, adapted.policy.phases)
        accounts.hazards += batch.base_rates * batch.exposure[:, None]
        return accounts.played()
    restarting = None
    if restart:
        restarting = seeds.batch(problem)
        restarting.reset(start=start)
    observations = batch.observe()
    memory = None
    starting = True
    with track_progress(PLAYING_LABEL) as show:
        while not batch.ended.all():
            actions, memory = adapted.act(observations, memory, starting)
            starting = False
            latest = accounts.advance(actions)
            if restarting:
                observations = restarting.advance(actions, restart=True)
            else:
                observations = np.where(batch.ended[:, None], observations, latest)
            show(share_played(batch))
    return accounts.played()


def _reads_own_table(adapted: AdaptedPolicy) -> bool:
    """Whether the compiled loop does what `predict` would, with the value function that the env's view allows."""
    if type(adapted.policy) not in (CertaintyEquivalentPolicy, OraclePolicy):
        return False
    problem = adapted.problem
    return problem.shows_drawn_rate and problem.react_to_shocks and adapted.policy.problem == problem
