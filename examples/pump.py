"""A declared system: a pump that clogs, runs hot now and then, and can be flushed. Try `cbp benchmark pump:Pump-v0`."""

from collections import namedtuple
from dataclasses import dataclass

import cbp_gym

State = namedtuple("State", "level hot")


@dataclass(frozen=True)
class Pump(cbp_gym.System):
    flush_cost: float = 0.9  # Fields become arguments of the env.
    n_switches = 1

    def starts(self):
        yield 1.0, State(0, False)

    def shocks(self, state, machine):
        if state.level < 8:
            yield (3.0 if state.hot else 0.5), state._replace(level=state.level + 1)
        if not state.hot:
            yield 0.6, state._replace(hot=True)

    def events(self, state):
        if state.hot:
            yield 0.5, state._replace(hot=False)

    def switch(self, state, on):
        if on[0] and state.level < 8:
            return self.flush_cost, state._replace(level=max(state.level - 2, 0))
        return 0.0, state

    def price(self, state):
        return 1 - 0.05 * state.level

    def has_failed(self, state, machine):
        return state.level == 8

    def final_cost(self, state):
        return 6.0 if state.level == 8 else 1.0

    def observe(self, state):
        return {"level": state.level / 4 - 1, "hot": float(state.hot)}


cbp_gym.register("Pump-v0", Pump, horizon=20, n_intervals=40)
