"""How an env's episodes follow Gymnasium's `np_random`."""

from typing import Any

from cbp_gym.dynamics.batch import Batch

_UNKNOWN_SEED = -1  # Gymnasium's mark of a generator that the user has set.


def follow_np_random(env: Any, batch: Batch, followed_seed: int | None) -> int:
    """Before a reset with no seed: have the batch's next episodes come from the env's generator.

    Gymnasium draws a seed only when it is first needed, so copies of an env that was never reset differ. That seed's
    episodes are played in turn. A generator that the user has set has no seed, so each reset draws one from it.

    Args:
        env: A Gymnasium env or vector env.
        batch: Its episodes.
        followed_seed: The seed whose episodes the batch is playing, if any.

    Returns:
        The next call's `followed_seed`.
    """
    seed: int = env.np_random_seed
    if seed == _UNKNOWN_SEED:
        batch.seed(int(env.np_random.integers(2**63)))
    elif seed != followed_seed:
        batch.seed(seed)
    return seed
