"""Stable-Baselines3's state-dependent exploration (gSDE), whose noise `predict` itself never draws anew."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class StateDependentNoise:
    """Draws a model's noise as its training does, and leaves the model with the noise that it had."""

    def __init__(self, actor: Any, steps_a_draw: int) -> None:
        self._actor = actor
        self._steps_a_draw = steps_a_draw
        self._steps = 0
        self._drawn: dict[str, Any] = {}

    @classmethod
    def of(cls, policy: Any) -> "StateDependentNoise | None":
        """For a model, its `policy`, or a holder of a `model`. None if it explores otherwise."""
        model = getattr(policy, "model", policy)
        network = getattr(model, "policy", model)
        actor = getattr(network, "actor", network)
        if getattr(actor, "use_sde", None) is not True:
            return None
        return cls(actor, getattr(model, "sde_sample_freq", -1))

    @contextmanager
    def applied(self, rows: int, starting: bool) -> Iterator[None]:
        """Each row has a draw of its own, from the start of its episode or for `sde_sample_freq` steps."""
        distribution = vars(self._actor.action_dist)
        own = dict(distribution)
        self._steps = 0 if starting else self._steps + 1
        if starting or (self._steps_a_draw > 0 and self._steps % self._steps_a_draw == 0):
            self._actor.reset_noise(rows)
            self._drawn = dict(distribution)
        distribution.update(self._drawn)
        try:
            yield
        finally:
            distribution.update(own)
