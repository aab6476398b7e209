from dataclasses import dataclass

import gymnasium as gym
import jax
import jax.numpy as jnp
import pytest

import cbp_gym
from cbp_gym.registry import IDS


@dataclass(frozen=True)
class Kilns(cbp_gym.System):
    """Two machines with all that a system can declare. A state is their levels and the weather."""

    gust: float = 0.8
    n_machines = 2
    n_switches = 2

    def starts(self):
        return [(0.7, (0, 0, 0)), (0.2, (1, 0, 2)), (0.1, (0, 2, 1))]

    def shocks(self, state, machine):
        for size, intensity in ((1, 1.0 + machine), (2, 0.3), (-1, 0.1)):
            if 0 <= state[machine] + size <= 3:
                yield intensity, tuple(part + size * (place == machine) for place, part in enumerate(state))

    def events(self, state):
        return [(self.gust * shift, (*state[:2], (state[2] + shift) % 3)) for shift in (1, 2)]

    def switch(self, state, on):
        return 0.3 * on[0] + 0.7 * on[1], (state[0] * (not on[0]), state[1] * (not on[1]), state[2])

    def tick(self, state):
        return 0.1 * state[2], (*state[:2], max(state[2] - 1, 0))

    def price(self, state):
        return [1, 0, 2.5][state[2]]

    def rate_limit(self, state, machine):
        return 0.4 if state[2] == 2 and machine == 0 else 9

    def has_failed(self, state, machine):
        return state[machine] == 3

    def final_cost(self, state):
        return state[0] + 0.5 * state[1]

    def observe(self, state):
        return {"first": state[0] / 3, "second": state[1] / 3, "weather": state[2] - 1}

    def info(self, state):
        return {"weather": state[2], "mean_level": (state[0] + state[1]) / 2}


@pytest.fixture(autouse=True)
def kilns():
    """The class, which is registered as Kilns-v0. Any id that a test adds is forgotten too."""
    before = set(IDS)
    cbp_gym.register("Kilns-v0", Kilns, horizon=4, n_intervals=5, revenue={"demand": 1.2, "bonus": 0.4})
    yield Kilns
    for env_id in set(IDS) - before:
        del IDS[env_id], gym.registry[env_id]


@pytest.fixture(autouse=True, scope="module")
def quick_compiles():
    """Compiling is most of these tests' time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()


@pytest.fixture
def trajectory():
    """Step one row with `step` and a constant action. Gives its six values, each with a line a step."""

    def run(env, params, action, steps):
        def advance(state, key):
            outcome = env.step(key, state, jnp.asarray(action), params)
            return outcome[1], outcome

        @jax.jit
        def play(key):
            keys = jax.random.split(key, steps + 1)
            return jax.lax.scan(advance, env.reset(keys[0], params)[1], keys[1:])[1]

        return jax.device_get(play(jax.random.key(0)))

    return run
