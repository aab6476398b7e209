"""The JAX envs against the NumPy envs. Set CBP_EPISODES for a closer comparison than the usual."""

import os

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbp_gym.jax
from cbp_baselines import evaluate
from cbp_gym.dynamics.batch import Batch
from cbp_gym.model.state import State
from cbp_gym.registry import IDS

EPISODES = int(os.environ.get("CBP_EPISODES", 4000))
PERIODIC = {"react_to_shocks": False}
CURVES = [{"power": 0.7}, {"points": [[0, 0], [0.5, 0.1], [2, 3]]}, lambda rate: 0.5 * rate + 0.1 * rate**4]
CASES = {
    **{env_id: (env_id, {}) for env_id in IDS if env_id not in ("CBP-Context-v0", "CBP-Memory-v0", "CBP-Noisy-v0")},
    "periodic with idle penalty": ("CBP-v0", {**PERIODIC, "n_intervals": 4, "base_rate": 2, "revenue": {"demand": 1}}),
    "discrete with random starts": (
        "CBP-v0",
        {"n_rates": 7, "random_start": 0.6, "failure_level": 3, "maintenance_cost": [0, 1, 3, 7], "n_intervals": 3},
    ),
    "hidden rate": ("CBP-Unknown-v0", {**PERIODIC, "prior_mean": 2, "prior_cv": 2, "random_start": 0.5}),
    "shown rate": ("CBP-Unknown-v0", {"observe_base_rate": True, "prior_mean": 3, "prior_cv": 0.6, "random_start": 1}),
    "mixed fleet": (
        "CBP-Fleet-v0",
        {**PERIODIC, "base_rates": [1, 2, 0.5], "wear": CURVES, "max_rate": 2, "demand": 3, "n_intervals": 3},
    ),
    "schedule": ("CBP-Market-v0", {"market_intensities": None, "random_start": 0.8, "n_rates": 4, "lead_time": 1}),
    "declared": ("Kilns-v0", {}),
    "declared and periodic": ("Kilns-v0", {**PERIODIC, "random_start": 0.5, "n_rates": 5, "wear": CURVES[:2]}),
}


def policy_of(space, width, xp):
    """For each row, one of two policies: a fixed action, or one that depends on every entry of the observation."""
    weights = np.random.default_rng(0).normal(size=(width, *(space.shape or (1,)))) / np.sqrt(width)

    def act(observations, reacts):
        actions = xp.where(reacts[:, None], 0.3 + xp.sin(observations @ weights), 0.43)
        if isinstance(space, gym.spaces.Box):
            return actions
        counts = space.nvec if space.shape else space.n
        return xp.round((actions.clip(-1, 1) + 1) / 2 * (counts - 1)).astype("int32").reshape(-1, *space.shape)

    return act


def figures_of(observations, rewards, info, xp):
    """What is summed over each episode's steps, shape (rows, figures): its return, length, observations and infos."""
    columns = [rewards, xp.ones_like(rewards), observations, *(info[key] for key in sorted(info))]
    return xp.concatenate([column.reshape(len(rewards), -1) for column in columns], axis=1)


def numpy_sums(envs, reacts):
    act = policy_of(envs.single_action_space, *envs.single_observation_space.shape, np)
    observations, _ = envs.reset(seed=0)
    sums, running = 0.0, np.ones(envs.num_envs, bool)
    while running.any():
        observations, rewards, terminated, _, info = envs.step(act(observations, reacts))
        info = {key: value for key, value in info.items() if not key.startswith("_")}
        sums += figures_of(observations, rewards, info, np) * running[:, None]
        running &= ~terminated
    return sums, {key: (value.shape, value.dtype.kind) for key, value in info.items()}


def jax_sums(env, params, space, reacts):
    """The same, and also the states and observations of the first steps and the last."""
    act = policy_of(space, len(env.observation_names), jnp)

    @jax.jit
    def step(keys, observations, states):
        step_rows = jax.vmap(env.step_env, (0, 0, 0, None))
        observations, states, rewards, _, info = step_rows(keys, states, act(observations, reacts), params)
        del info["discount"]
        return observations, states, figures_of(observations, rewards, info, jnp), info

    def new_keys():
        return random.integers(2**32, size=(len(reacts), 2), dtype=np.uint32)

    random = np.random.default_rng(0)
    observations, states = jax.vmap(env.reset, (0, None))(new_keys(), params)
    sums, seen = 0.0, [(states, observations)]
    while (running := ~np.asarray(states.terminated)).any():
        observations, states, figures, info = step(new_keys(), observations, states)
        sums += np.asarray(figures, float) * running[:, None]
        seen = [*seen[:3], (states, observations)]
    return sums, {key: (value.shape, value.dtype.kind) for key, value in info.items()}, seen


def numpy_observations(problem, plants):
    """What the NumPy env shows of a batch of JAX's states."""
    clock = plants.clock
    time_left = (clock.later_intervals + clock.to_decision.astype(float)) * problem.interval
    if not problem.has_levels:
        state = problem.numbered_states(plants.number, time_left, clock.at_decision & (time_left > 0))
    elif problem.prior:
        history, mean = plants.history, problem.prior.mean
        drawn_rate = history.drawn_rate * mean if problem.shows_drawn_rate else None
        state = State(plants.level, time_left, history.exposure / mean, drawn_rate)
    else:
        state = State(plants.level, time_left)
    batch = Batch(problem, time_left.size)
    batch.stepper.write(batch.reals, batch.counts, slice(time_left.size), state)
    return batch.observe()


def standard_scores(ours, theirs):
    """Of the difference in each column's mean. A column that hardly varies may differ by float32's rounding."""
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / len(ours))
    rounding = 1e-6 * (np.abs(theirs).mean(axis=0) + theirs[:, 1].mean())
    return (ours.mean(axis=0) - theirs.mean(axis=0)) / (error + rounding)


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "arguments"), CASES.values(), ids=CASES)
def test_two_policies_get_the_numpy_envs_returns_observations_and_infos(env_id, arguments):
    env, params = cbp_gym.jax.make(env_id, **arguments)
    episodes = EPISODES // 40 if env_id == "CBP-Fleet100-v0" else EPISODES
    envs = gym.make_vec(env_id, 2 * episodes, **arguments)
    reacts = np.arange(2 * episodes) < episodes

    ours, our_info, seen = jax_sums(env, params, envs.single_action_space, reacts)
    theirs, their_info = numpy_sums(envs, reacts)
    assert our_info == their_info
    for rows in (reacts, ~reacts):
        scores = np.abs(standard_scores(ours[rows], theirs[rows]))
        assert scores[0] < 3.5  # The return
        assert scores.max() < 4.5  # Of up to 500 figures

    assert env.observation_names == envs.unwrapped.problem.observation_names
    for states, observations in jax.device_get(seen):
        assert observations.dtype == np.float32 and np.abs(observations).max() <= 1
        np.testing.assert_allclose(observations, numpy_observations(envs.unwrapped.problem, states.plant), atol=1e-6)


@pytest.mark.slow
def test_episodes_after_automatic_resets_earn_the_exact_score(trajectory):
    env, params = cbp_gym.jax.make("CBP-v0", base_rate=2)
    _, _, rewards, terminated, truncated, _ = trajectory(env, params, [0.2], 500_000)
    returns = np.diff(rewards.astype(float).cumsum()[terminated], prepend=0)
    exact = evaluate(lambda seen: np.full((len(seen), 1), 0.2), cbp_gym.make("CBP-v0", base_rate=2)).value
    assert returns.mean() == pytest.approx(exact, abs=3.5 * returns.std() / np.sqrt(returns.size))
    assert not truncated.any()


@pytest.mark.slow
def test_time_and_exposure_do_not_drift_over_the_most_intervals(trajectory):
    env, params = cbp_gym.jax.make("CBP-Unknown-v0", n_intervals=100_000, failure_level=5000, prior_cv=0.1, **PERIODIC)
    _, _, _, terminated, _, info = trajectory(env, params, [0.4], 100_000)
    assert np.flatnonzero(terminated).tolist() == [99_999]
    np.testing.assert_allclose(info["time_left"], np.linspace(15, 0, 100_001)[1:], rtol=1e-6)
    exposure = info["final_observation"][-1, env.observation_names.index("exposure")]
    assert exposure == pytest.approx(0.7**2, rel=1e-6)


@pytest.mark.slow
def test_a_jump_too_early_for_float32_is_not_taken_for_a_decision_time():
    env, params = cbp_gym.jax.make("Kilns-v0", gust=1e4)
    _, state = env.reset(jax.random.key(0))
    keys = jax.random.split(jax.random.key(1), 20_000)
    observations, states, *_ = jax.vmap(lambda key: env.step(key, state, jnp.zeros(4), params))(keys)
    assert (states.plant.clock.to_decision == 1).any()
    assert not states.plant.clock.at_decision.any() and observations[:, -1].max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        {"max_rate": 5000, "revenue": {"power": 15, "scale": 5000.0**-15}},
        {"revenue": lambda rate: rate**0.1},
        {"revenue": {"points": [[0, -1], [0.5, 0], [0.5 + 1e-12, 3], [1, 3]]}},
    ],
    ids=["beyond float32's range", "steep at 0", "a jump"],
)
def test_awkward_curves_pay_what_they_do_in_numpy(arguments):
    arguments = {**arguments, "base_rate": 1e-15, "wear": {"power": 1}}
    env, params = cbp_gym.jax.make("CBP-v0", **arguments)
    actions = np.float32([-1, -1 + 1e-7, -0.99, -(2**-23), 0, 2**-23, 0.3, 1, 7])[:, None]  # ±2^-23 are next to 1/2.
    key = jax.random.key(0)
    rewards = jax.vmap(lambda action: env.step(key, env.reset(key)[1], action, params)[2])(actions)
    envs = gym.make_vec("CBP-v0", len(actions), **arguments)
    envs.reset(seed=0)
    np.testing.assert_allclose(rewards, envs.step(actions)[1], rtol=1e-5, atol=1e-30)
