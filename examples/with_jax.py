"""Train PPO on CBP-v0 in one jitted function, and score it. It needs optax. An argument gives another seed than 0."""

import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import cbp_gym.jax
from cbp_baselines import evaluate

ENV_ID = "CBP-v0"
RANDOM_START = 0.8  # So that it meets the last levels before failure often enough to learn to stop there
ROWS = 1024
ROLLOUT_LENGTH = 8
ROLLOUTS = 800
MINIBATCHES = 4
HIDDEN = (32, 32, 32)
LEARNING_RATE = 5e-3
GAE_LAMBDA = 0.3
CLIP = 0.2
LOG_STDS = (-0.5, -2.0)  # The first and the last. Left to learn its noise, it stops exploring too soon.
VALUE_SCALE = 10.0  # About the size of a return, so that the critic's output is near 1

env, env_params = cbp_gym.jax.make(ENV_ID, random_start=RANDOM_START)
reset_rows = jax.vmap(lambda key: env.reset(key, env_params))
step_rows = jax.vmap(lambda key, state, action: env.step(key, state, action, env_params))
learning_rates = optax.linear_schedule(LEARNING_RATE, 0.0, ROLLOUTS * MINIBATCHES)
optimizer = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(learning_rates))


class Batch(NamedTuple):
    observation: jax.Array
    action: jax.Array
    log_probability: jax.Array
    advantage: jax.Array
    value_target: jax.Array


def new_network(key, outputs):
    """Pairs of weights and biases. The last are 0, so the untrained actor runs at half the maximum rate."""
    sizes = [len(env.observation_names), *HIDDEN]
    layers = zip(jax.random.split(key, len(HIDDEN)), sizes[:-1], sizes[1:], strict=True)
    hidden_layers = [(jax.random.normal(key, (m, n)) * (2 / m) ** 0.5, jnp.zeros(n)) for key, m, n in layers]
    return [*hidden_layers, (jnp.zeros((sizes[-1], outputs)), jnp.zeros(outputs))]


def forward(network, inputs):
    *hidden_layers, (last_weights, last_biases) = network
    for weights, biases in hidden_layers:
        inputs = jax.nn.relu(inputs @ weights + biases)
    return inputs @ last_weights + last_biases


def value(agent, observation):
    return VALUE_SCALE * forward(agent["critic"], observation)[..., 0]


def log_probability(action, mean, std):
    return jax.scipy.stats.norm.logpdf(action, mean, std).sum(axis=-1)


def collect(key, agent, std, rows):
    """Step all rows. Returns their last observations and states, and a batch of shape (ROLLOUT_LENGTH, ROWS, ...)."""

    def step(rows, draws):
        observation, state = rows
        noise, step_keys = draws
        mean = forward(agent["actor"], observation)
        action = mean + std * noise
        next_observation, state, reward, terminated, _, _ = step_rows(step_keys, state, action)
        return (next_observation, state), (observation, action, log_probability(action, mean, std), reward, terminated)

    noise_key, step_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, (ROLLOUT_LENGTH, ROWS, env.num_actions))
    rows, transitions = jax.lax.scan(step, rows, (noise, jax.random.split(step_key, (ROLLOUT_LENGTH, ROWS))))
    observation, action, log_probabilities, reward, terminated = transitions
    values = value(agent, jnp.concatenate([observation, rows[0][None]]))
    advantage = advantages(reward, terminated, values)
    return rows, Batch(observation, action, log_probabilities, advantage, advantage + values[:-1])


def advantages(reward, terminated, values):
    """Generalised advantage estimation. The return is the profit, so there is no discount."""

    def step_back(later_advantage, step):
        error, goes_on = step
        advantage = error + GAE_LAMBDA * goes_on * later_advantage
        return advantage, advantage

    goes_on = ~terminated
    errors = reward + goes_on * values[1:] - values[:-1]
    return jax.lax.scan(step_back, jnp.zeros(ROWS), (errors, goes_on), reverse=True)[1]


def loss(agent, std, batch):
    mean = forward(agent["actor"], batch.observation)
    ratio = jnp.exp(log_probability(batch.action, mean, std) - batch.log_probability)
    advantage = (batch.advantage - batch.advantage.mean()) / (batch.advantage.std() + 1e-8)
    surrogate = jnp.minimum(ratio * advantage, ratio.clip(1 - CLIP, 1 + CLIP) * advantage)
    value_error = (value(agent, batch.observation) - batch.value_target) / VALUE_SCALE
    return (value_error**2 - surrogate).mean()


def learn(agent, optimizer_state, std, batch):
    """One epoch. A minibatch is some of the rows, which are independent, so nothing needs shuffling."""

    def descend(learner, minibatch):
        agent, optimizer_state = learner
        updates, optimizer_state = optimizer.update(jax.grad(loss)(agent, std, minibatch), optimizer_state)
        return (optax.apply_updates(agent, updates), optimizer_state), None

    minibatches = jax.tree.map(lambda column: column.swapaxes(0, 1).reshape(MINIBATCHES, -1, *column.shape[2:]), batch)
    return jax.lax.scan(descend, (agent, optimizer_state), minibatches)[0]


@jax.jit
def train(key):
    """Returns the untrained agent, and the trained one."""

    def iterate(progress, rollout):
        agent, optimizer_state, rows = progress
        key, std = rollout
        rows, batch = collect(key, agent, std, rows)
        return (*learn(agent, optimizer_state, std, batch), rows), None

    actor_key, critic_key, reset_key, rollouts_key = jax.random.split(key, 4)
    untrained = {"actor": new_network(actor_key, env.num_actions), "critic": new_network(critic_key, 1)}
    start = untrained, optimizer.init(untrained), reset_rows(jax.random.split(reset_key, ROWS))
    rollouts = jax.random.split(rollouts_key, ROLLOUTS), jnp.exp(jnp.linspace(*LOG_STDS, ROLLOUTS))
    (trained, _, _), _ = jax.lax.scan(iterate, start, rollouts)
    return untrained, trained


def score(agent):
    """The exact score of the agent's mean action, from a new machine in the NumPy env."""
    return evaluate(lambda observations: forward(agent["actor"], observations), ENV_ID)


def main(seed: int = 0) -> None:
    started = time.process_time()
    agents = jax.block_until_ready(train(jax.random.key(seed)))
    cpu_seconds = time.process_time() - started

    untrained, trained = map(score, agents)
    print(f"JAX {jax.__version__}: skill {untrained.skill:.2f} -> {trained.skill:.2f}, gap {trained.gap:.3f}%")
    print(f"Compiling and training took {cpu_seconds:.1f} CPU-seconds.")
    if not trained.skill > max(untrained.skill, 0):
        sys.exit("The policy did not learn to beat the best fixed rate.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
