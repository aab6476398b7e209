"""The engine against a recursion that shares no code with it, and against the real env.

Set CBP_DRAWS for more systems than the usual few.
"""

import itertools
import os
from dataclasses import dataclass
from functools import cached_property

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cbp_gym
from cbp_baselines import FixedRatePolicy, OptimalPolicy, evaluate, solve, true_values
from cbp_baselines.optimum import attainable_optimum

SEEDS = range(int(os.environ.get("CBP_DRAWS", 10)))
EPISODES = 20_000


@dataclass(frozen=True)
class Drawn(cbp_gym.System):
    """A few states with cycles, events, switches, ticks, limits, repairs, helpful shocks and prices of any sign."""

    seed: int = 0

    @property
    def n_machines(self):
        return 2 if self.seed % 4 == 3 else 1

    @property
    def n_switches(self):
        return self.seed % 3

    @cached_property
    def drawn(self):
        random = np.random.default_rng(self.seed)
        size = int(random.integers(2, 7))
        shape = (self.n_machines + 1, size, size)
        intensities = random.uniform(0.1, 1.5, shape) * (random.random(shape) < 0.4)
        intensities[-1] *= random.random() < 0.7
        prices = random.choice([-0.5, 0, 1, 1, 1], size) * random.uniform(0.5, 2, size)
        ticks = np.where(random.random(size) < 0.4, random.integers(size, size=size), np.arange(size))
        return {
            "size": size,
            "starts": random.dirichlet(np.ones(size)),
            "intensities": intensities,
            "prices": prices if self.n_machines == 1 else np.abs(prices),
            "limits": np.where(random.random((size, 2)) < 0.3, random.uniform(0, 1, (size, 2)), 9),
            "failed": random.random((size, 2)) < 0.2,
            "switch_targets": random.integers(size, size=(size, 4)),
            "switch_costs": random.uniform(-0.1, 1, (size, 4)),
            "tick_targets": ticks,
            "tick_costs": random.uniform(-0.1, 0.3, size),
            "final_costs": random.uniform(-1, 4, size),
        }

    def starts(self):
        return zip(self.drawn["starts"], range(self.drawn["size"]), strict=True)

    def shocks(self, state, machine):
        return [(intensity, target) for target, intensity in enumerate(self.drawn["intensities"][machine, state])]

    def events(self, state):
        return self.shocks(state, -1)

    def switch(self, state, on):
        setting = sum(2**switch for switch, is_on in enumerate(on) if is_on)
        if setting == 0 and self.seed % 5:
            return 0.0, state
        return self.drawn["switch_costs"][state, setting], int(self.drawn["switch_targets"][state, setting])

    def tick(self, state):
        return self.drawn["tick_costs"][state], int(self.drawn["tick_targets"][state])

    def price(self, state):
        return self.drawn["prices"][state]

    def rate_limit(self, state, machine):
        return self.drawn["limits"][state, machine]

    def has_failed(self, state, machine):
        return self.drawn["failed"][state, machine]

    def final_cost(self, state):
        return self.drawn["final_costs"][state]

    def observe(self, state):
        return {"state": state / 8}


def draw_arguments(seed):
    random = np.random.default_rng([seed, 1])
    machines = Drawn(seed).n_machines
    wears = [{"power": 2}, {"power": 1}, {"power": 0.6}, {"power": 2.7, "scale": 1.5}]
    wears.append({"points": [[0, 0], [0.5, 0.2], [2, 2.5]]})
    demand = {"demand": random.uniform(0.3, 0.9) * machines, "penalty": 1.5, "bonus": random.choice([0, 0.4])}
    revenues = [{"power": 0.5}, {"power": 1}, {"power": 1.6}, demand] if machines == 1 else [demand]
    wear = [wears[random.integers(5)] for _ in range(machines)]
    return {
        "seed": seed,
        "horizon": random.uniform(1, 3),
        "n_intervals": int(random.integers(1, 5)),
        "max_rate": random.choice([1, 1.3]),
        "wear": wear if machines > 1 else wear[0],
        "revenue": revenues[random.integers(len(revenues))],
        "react_to_shocks": bool(random.random() < 0.6),
        "n_rates": int(random.integers(2, 6)) if random.random() < 0.3 else None,
    }


def curve(given, rates):
    if "power" in given:
        return given.get("scale", 1) * rates ** given["power"]
    if "points" in given:
        return np.interp(rates, *np.array(given["points"]).T)
    surplus = rates - given["demand"]
    return surplus * np.where(surplus > 0, given["bonus"], given["penalty"])


class Recursion:
    """Dense matrices, SciPy's integrator, and a grid of rates that `fineness` refines."""

    def __init__(self, arguments, fineness):
        self.system = system = Drawn(arguments["seed"])
        self.arguments = arguments
        self.states = range(system.drawn["size"])
        machines = system.n_machines
        self.limits = (system.drawn["limits"] * ~system.drawn["failed"])[:, :machines].clip(max=arguments["max_rate"])
        self.settings = list(itertools.product([False, True], repeat=system.n_switches))

        top = arguments["max_rate"]
        axis = np.linspace(0, top, arguments["n_rates"] or (250 if machines == 1 else 16) * fineness + 1)
        demand = arguments["revenue"].get("demand", 0)
        if not arguments["n_rates"]:
            axis = np.unique([*axis, *(axis**3 / top**2), *self.limits.ravel(), 0.5, min(demand, top)])
        self.rates = np.array(list(itertools.product(axis, repeat=machines)))
        if machines == 2 and not arguments["n_rates"]:
            dense = np.unique([*axis, *np.linspace(0, top, 200 * fineness)])
            ridge = np.c_[dense, (demand - dense).clip(0, top)]
            self.rates = np.vstack([self.rates, ridge, ridge[:, ::-1]])

    def dynamics(self, rates):
        """The revenues (rates, states) and the intensities (rates, states, states)."""
        drawn, wear = self.system.drawn, self.arguments["wear"]
        limited = np.minimum(rates[:, None], self.limits)
        intensities = drawn["intensities"][-1]
        for machine, given in enumerate(wear if isinstance(wear, list) else [wear]):
            intensities = intensities + curve(given, limited[..., machine, None]) * drawn["intensities"][machine]
        return drawn["prices"] * curve(self.arguments["revenue"], limited.sum(axis=2)), intensities

    def go_back(self, through_interval):
        values = -self.system.drawn["final_costs"]
        for later in range(self.arguments["n_intervals"]):
            if later:
                values = np.array([values[target] - cost for cost, target in map(self.system.tick, self.states)])
            values = through_interval(later, values)
        return self.system.drawn["starts"] @ values

    def integrate(self, slope, values):
        def flat_slope(time, flat):
            return slope(flat.reshape(values.shape)).ravel()

        length = self.arguments["horizon"] / self.arguments["n_intervals"]
        solved = solve_ivp(flat_slope, (0, length), values.ravel(), t_eval=[length], rtol=1e-9, atol=1e-9)
        return solved.y.reshape(values.shape)

    def best_switches(self, values):
        moves = [[self.system.switch(state, on) for on in self.settings] for state in self.states]
        return np.array([max(values[target] - cost for cost, target in each) for each in moves])

    def optimum(self):
        revenues, intensities = self.dynamics(self.rates)
        totals = intensities.sum(axis=2)

        def slope(values):
            return (revenues + intensities @ values - totals * values).max(axis=0)

        return self.go_back(lambda later, values: self.best_switches(self.integrate(slope, values)))

    def held(self, rates, values, after_jump):
        """The value of holding each of `rates` in each state, from a decision time."""
        revenues, intensities = self.dynamics(rates)
        totals = intensities.sum(axis=2)

        def slope(held):
            if self.arguments["react_to_shocks"]:
                return revenues + intensities @ after_jump(held) - totals * held
            return revenues + np.einsum("rzy,ry->rz", intensities, held) - totals * held

        return self.integrate(slope, np.tile(values, (len(rates), 1)))

    def attainable(self):
        def through_interval(later, values):
            return self.best_switches(self.held(self.rates, values, lambda held: held.max(axis=0)).max(axis=0))

        return self.go_back(through_interval)

    def policy_value(self, table):
        size, machines = len(self.states), self.system.n_machines
        rate_count = self.arguments["n_rates"]

        def through_interval(later, values):
            actions = table[later, :, :size].reshape(2 * size, -1)
            shares = actions[:, :machines] / (rate_count - 1) if rate_count else (actions[:, :machines] + 1.0) / 2
            held = self.held(shares * self.arguments["max_rate"], values, lambda held: held[:size].diagonal())
            moves = [self.system.switch(state, actions[size + state, machines:] > 0) for state in self.states]
            return np.array([held[size + state, target] - cost for state, (cost, target) in enumerate(moves)])

        return self.go_back(through_interval)


def assert_agrees(found, ask, arguments):
    """Within the engine's own error, and what refining the recursion shows of that one's."""
    coarse, fine = (ask(Recursion(arguments, fineness)) for fineness in (1, 2))
    assert found.value == pytest.approx(fine, abs=found.error + abs(fine - coarse) + 2e-6)


class TablePolicy:
    """An action for each interval and state, with another at the decision time."""

    def __init__(self, env, seed):
        self.intervals = env.unwrapped.problem.n_intervals
        env.action_space.seed(seed)
        actions = [np.atleast_1d(env.action_space.sample()) for _ in range(self.intervals * 2 * 8)]
        self.table = np.array(actions, float).reshape(self.intervals, 2, 8, -1)
        self.space = env.action_space

    def predict(self, observations, state=None):
        number, time_left, to_decision = np.asarray(observations, float).T
        later = np.rint((time_left + 1) / 2 * self.intervals - (to_decision + 1) / 2).astype(int)
        actions = self.table[later, (to_decision == 1).astype(int), np.rint(8 * number).astype(int)]
        return actions.reshape(-1, *self.space.shape).astype(self.space.dtype), None


@pytest.fixture(params=SEEDS)
def drawn(request, make):
    arguments = draw_arguments(request.param)
    return make(Drawn, **arguments), arguments


@pytest.mark.slow
def test_the_optimum_attainable_and_a_score_agree_with_the_recursion(drawn):
    env, arguments = drawn
    policy = TablePolicy(env, arguments["seed"])
    assert_agrees(solve(env), Recursion.optimum, arguments)
    assert_agrees(attainable_optimum(env.unwrapped.problem), Recursion.attainable, arguments)
    assert_agrees(evaluate(policy, env, method="exact"), lambda each: each.policy_value(policy.table), arguments)


@pytest.mark.slow
def test_scores_and_true_values_agree_with_the_real_env(drawn, real_episodes):
    env, arguments = drawn
    envs = gym.make_vec(env.spec.id, EPISODES)
    optimal = OptimalPolicy(env)
    for policy in (TablePolicy(env, arguments["seed"]), optimal, FixedRatePolicy(env)):
        returns, _ = real_episodes(policy, envs, seed=arguments["seed"])
        exact = evaluate(policy, env, method="exact")
        assert exact.value == pytest.approx(returns.mean(), abs=exact.error + 4.5 * returns.std() / EPISODES**0.5)

        simulated = evaluate(policy, env, method="simulation", episodes=4000)
        assert simulated.value == pytest.approx(exact.value, abs=exact.error + 5 * simulated.error + 1e-5)
        assert simulated.failure_probability == pytest.approx(exact.failure_probability, abs=0.04)
        assert exact.value <= exact.attainable + exact.error + attainable_optimum(env.unwrapped.problem).error

    truth = true_values(env)
    starts = [[state / 8, 1, 1] for state in range(Drawn(arguments["seed"]).drawn["size"])]
    best = attainable_optimum(env.unwrapped.problem)
    assert Drawn(arguments["seed"]).drawn["starts"] @ truth.v(starts) == pytest.approx(
        best.value, abs=truth.error + best.error
    )
    assert evaluate(optimal, env).value == pytest.approx(best.value, abs=best.error + 2e-4)
