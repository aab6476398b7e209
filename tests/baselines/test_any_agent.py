"""Drawn policies under drawn wrappers, against a recursion written for this test or against the real env.

`CBP_DRAWS=500` runs the long version.
"""

import os
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.monitor import Monitor

from cbp_baselines import RulePolicy, evaluate
from cbp_gym import make

DRAWS = int(os.environ.get("CBP_DRAWS", "21"))
RULES = ("smooth", "thresholds", "cycle")
KINDS = (*RULES, "memory on self", "memory in state", "noise", "batch")


def draw_arguments(random):
    return {
        "failure_level": int(random.integers(2, 7)),
        "horizon": random.uniform(3, 12),
        "base_rate": random.uniform(0.3, 2),
        "n_intervals": int(random.integers(1, 7)),
        "wear": {"power": random.uniform(0.5, 3)},
        "revenue": {"power": random.uniform(0.4, 2)},
        "corrective_cost": random.uniform(1, 12),
    }


def draw_rule(kind, random, arguments, lattice):
    """A rate for each level and time. Any jump lies on one of `lattice` equal parts of an interval."""
    levels, parts = arguments["failure_level"] + 1, lattice * arguments["n_intervals"]
    first, second = random.uniform(0.05, 1, (2, levels))

    def part(time_left):
        return np.ceil(time_left / arguments["horizon"] * parts - 1e-6)

    if kind == "thresholds":
        switches = random.integers(parts, size=levels)
        return lambda level, time_left: np.where(part(time_left) > switches[level], first[level], second[level])
    if kind == "cycle":
        period = random.choice([2, 3, 3, 6, 12, 35])
        on = random.integers(1, period)
        return lambda level, time_left: np.where(part(time_left) % period < on, first[level], second[level])
    speed = random.uniform(0.2, 3)
    return lambda level, time_left: first[level] + (second - first)[level] * np.sin(speed * time_left) ** 2


def recursion(rule, arguments, cells):
    """The value from the start, where a shock counts as falling in the middle of its cell. Of second order."""
    levels, interval = arguments["failure_level"], arguments["horizon"] / arguments["n_intervals"]
    edges = np.linspace(0, interval, cells + 1)
    starts = np.r_[(edges[1:] + edges[:-1]) / 2, interval]
    elapsed = (starts[:, None] - edges).clip(0)
    at_decision = -np.r_[np.ones(levels), arguments["corrective_cost"]]
    for later in range(arguments["n_intervals"]):
        after_shock = np.full(cells, at_decision[levels])
        for level in reversed(range(levels)):
            rates = rule(level, later * interval + starts)
            intensity = arguments["base_rate"] * rates ** arguments["wear"]["power"]
            survival = np.exp(-intensity[:, None] * elapsed)
            revenue = rates ** arguments["revenue"]["power"] * (1 - survival[:, 0]) / intensity
            values = revenue + survival[:, 0] * at_decision[level] + np.diff(survival) @ after_shock
            after_shock, at_decision[level] = values[:-1], values[-1]
    return at_decision[0]


class Drawn:
    """A rule behind wrappers that `undo` takes back, with one habit on top."""

    def __init__(self, kind, rule, undo, strength, seed):
        self.kind, self.rule, self.undo, self.strength = kind, rule, undo, strength
        self.random = np.random.default_rng(seed)

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        seen = self.undo(observations).clip(-1, 1)
        actions = self.rule.predict(seen)[0]
        if self.kind == "memory on self":
            last = -1 if episode_start.all() else self.last
            actions = self.last = actions + self.strength * (last - actions)
        elif self.kind == "memory in state":
            actions = state = actions + self.strength * ((1 if state is None else state) - actions)
        elif self.kind == "noise":
            actions = actions + self.random.normal(0, self.strength, actions.shape)
        elif self.kind == "batch":
            actions = actions + self.strength * seen[:, 0].mean()
        return actions.astype(np.float32), state


def draw_stack(random, only_maps):
    """Wrappers, innermost first, and the way from their observations back to one frame of the env's."""
    scale, seed = np.float32(2 ** random.integers(1, 3)), random.integers(2**32)
    noise = np.random.default_rng(seed)
    scaled = partial(
        wrappers.TransformObservation, func=lambda seen: seen * scale, observation_space=gym.spaces.Box(-9, 9, (3,))
    )
    maps = [
        scaled,
        wrappers.ClipAction,
        wrappers.NormalizeReward,
        Monitor,
        partial(wrappers.TimeLimit, max_episode_steps=99),
    ]
    others = [
        partial(wrappers.DelayObservation, delay=1),
        partial(wrappers.StickyAction, repeat_action_probability=random.uniform(0.1, 0.6)),
        lambda env: wrappers.TransformObservation(env, lambda seen: seen + noise.normal(0, 0.2, 3).astype("f"), None),
        partial(wrappers.MaxAndSkipObservation, skip=2),
    ]
    stack = [wrap for wrap in (maps if only_maps else maps + others) if random.random() < 0.35]
    stack = [stack[place] for place in random.permutation(len(stack))]
    if not only_maps and random.random() < 0.5:
        stack.append(partial(wrappers.FrameStackObservation, stack_size=3))
    divisor = scale if scaled in stack else 1
    return stack, lambda seen: seen.reshape(len(seen), -1, 3).mean(axis=1) / divisor


def wrapped(stack, arguments):
    env = make("CBP-v0", **arguments)
    for wrap in stack:
        env = wrap(env)
    return env


def real_returns(policy, stack, arguments, rows, batches):
    """The mean true return of each batch of first episodes, in a plain loop over the user's own stack."""
    if stack:
        envs = gym.vector.SyncVectorEnv(
            [partial(wrapped, [wrappers.RecordEpisodeStatistics, *stack], arguments)] * rows
        )
    else:
        envs = wrappers.vector.RecordEpisodeStatistics(gym.make_vec("CBP-v0", rows, **arguments))
    means = []
    for batch in range(batches):
        observations, _ = envs.reset(seed=10**6 + batch * rows)
        returns, running, state, starting = np.zeros(rows), np.ones(rows, bool), None, True
        while running.any():
            actions, state = policy.predict(observations, state, np.full(rows, starting))
            observations, _, terminated, _, info = envs.step(actions)
            if terminated.any():
                returns += info["episode"]["r"] * (running & terminated)
            running, starting = running & ~terminated, False
        means.append(returns.mean())
    return np.array(means)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This policy's action depends on the other rows")
@pytest.mark.parametrize("draw", range(DRAWS))
def test_a_drawn_agent_gets_a_true_score(draw):
    random, kind = np.random.default_rng(draw), KINDS[draw % len(KINDS)]
    only_maps = random.random() < (0.7 if kind in RULES else 0.4)
    arguments, lattice = draw_arguments(random), random.choice([96, 105])
    rule = draw_rule(kind if kind in RULES else random.choice(RULES), random, arguments, lattice)
    has_recursion = kind in RULES and only_maps
    if not has_recursion:
        arguments["react_to_shocks"] = bool(random.random() < 0.7)
    stack, undo = draw_stack(random, only_maps)
    if kind == "batch" or (only_maps and not has_recursion and random.random() < 0.5):
        stack, undo = [], np.asarray
    if not has_recursion:
        stack = [wrap for wrap in stack if wrap is not Monitor]  # It would replace the true return in the info.
    reference = RulePolicy(make("CBP-v0", **arguments), rule)
    policy = Drawn(kind, reference, undo, random.uniform(0.2, 0.8), draw)

    score = evaluate(policy, wrapped(stack, arguments), episodes=1024, seed=draw)

    if has_recursion:
        coarse, fine = (recursion(rule, arguments, lattice * factor) for factor in (2, 4))
        # Float32 actions and the recursion's own extrapolation are good to 2e-6.
        within = score.error + 2e-6 if score.method == "exact" else 4.5 * score.error
        assert score.value == pytest.approx((4 * fine - coarse) / 3, abs=within)
    else:
        rows, batches = (50, 60) if stack else (256, 200)
        means = real_returns(policy, stack, arguments, rows, batches)
        unseen = arguments["corrective_cost"] / (rows * batches)  # What one failure more would move the plain mean.
        real_error = max(means.std() / batches**0.5, unseen)
        assert score.value == pytest.approx(means.mean(), abs=4.5 * np.hypot(score.error, real_error))
    if kind == "smooth" and has_recursion:
        assert score.method == "exact" and score.error < 1e-3
