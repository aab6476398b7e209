"""Train Jaxnasium's PPO on the JAX env of CBP-v0 through `GymnaxWrapper`, and score it."""

import sys
from importlib.metadata import version

import jax
from jaxnasium.algorithms import PPO
from jaxnasium.wrappers import GymnaxWrapper, LogWrapper

import cbp_gym.jax
from cbp_baselines import evaluate


def score(agent):
    key = jax.random.key(0)  # The mode of the policy draws nothing from it.
    mode = jax.vmap(lambda observation: agent.get_action(key, observation, deterministic=True))
    return evaluate(jax.jit(mode), "CBP-v0")


def main() -> None:
    env, _ = cbp_gym.jax.make("CBP-v0")
    env = LogWrapper(GymnaxWrapper(env))
    trainer = PPO(
        gamma=1.0,
        gae_lambda=0.8,
        total_timesteps=500_000,
        num_envs=128,
        num_steps=32,
        learning_rate_start=1e-3,
        learning_rate_end=0.0,
        ent_coef_start=0.0,
        ent_coef_end=0.0,
        log_function=None,
    )
    agent_key, training_key = jax.random.split(jax.random.key(0))
    agent = trainer.init_agent(agent_key, env)
    untrained = score(agent)
    agent, _ = trainer.train(training_key, env, agent)

    trained = score(agent)
    print(
        f"Jaxnasium {version('jaxnasium')}: skill {untrained.skill:.2f} -> {trained.skill:.2f}, gap {trained.gap:.2f}%"
    )
    if not trained.skill > max(untrained.skill, 0):
        sys.exit("The policy did not learn to beat the best fixed rate.")


if __name__ == "__main__":
    main()
