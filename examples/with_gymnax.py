"""Play a rule on the JAX env of CBP-v0 under gymnax's own wrappers, and compare its returns with its exact score."""

import sys
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np
from gymnax.wrappers import FlattenObservationWrapper, GymnaxToGymWrapper, LogWrapper

import cbp_gym.jax
from cbp_baselines import evaluate

JITTED_STEPS = 1_000_000
GYMNASIUM_EPISODES = 300


def rule(observations):
    """Slow down as the machine wears. The first entry is the level."""
    return -observations[..., :1]


def logged_returns(env, params):
    """Those that `LogWrapper` reports over one long scan."""
    env = LogWrapper(FlattenObservationWrapper(env))

    def step(progress, key):
        observation, state = progress
        observation, state, _, _, _, info = env.step(key, state, rule(observation), params)
        return (observation, state), (info["returned_episode_returns"], info["returned_episode"])

    keys = jax.random.split(jax.random.key(0), JITTED_STEPS + 1)
    _, (returns, ended) = jax.lax.scan(step, env.reset(keys[0], params), keys[1:])
    return returns[ended]


def gymnasium_returns(env, params):
    env = GymnaxToGymWrapper(env, params)
    returns = np.zeros(GYMNASIUM_EPISODES)
    for episode in range(GYMNASIUM_EPISODES):
        observation, _ = env.reset(seed=episode)
        terminated = False
        while not terminated:
            observation, reward, terminated, _, _ = env.step(rule(observation))
            returns[episode] += reward
    return returns


def main() -> None:
    env, params = cbp_gym.jax.make("CBP-v0")
    exact = evaluate(rule, "CBP-v0").value
    for play in (logged_returns, gymnasium_returns):
        returns = play(env, params)
        mean, error = returns.mean(), returns.std() / jnp.sqrt(returns.size)
        print(f"gymnax {version('gymnax')}, {play.__name__}: {mean:.3f} ± {error:.3f}, and exactly {exact:.3f}")
        if not abs(mean - exact) < 4 * error:
            sys.exit("The returns do not agree with the exact score.")


if __name__ == "__main__":
    main()
