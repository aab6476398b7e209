"""The errors of a sampling policy's exact profit and risk, against fine quadratures that share no code with them."""

import os

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from cbp_baselines import evaluate, true_values
from cbp_gym import make

DRAWS = int(os.environ.get("CBP_DRAWS", "16"))
pytestmark = pytest.mark.filterwarnings("ignore:The risk is")


class Gaussian(torch.nn.Module):
    """Its mean falls with the level."""

    def __init__(self, offset, slope, std, is_squashed=False):
        super().__init__()
        self.offset, self.slope, self.std, self.is_squashed = offset, slope, std, is_squashed

    def forward(self, observations):
        normal = torch.distributions.Normal(self.offset - self.slope * observations[:, :1].double(), self.std)
        if not self.is_squashed:
            return normal
        return torch.distributions.TransformedDistribution(normal, [torch.distributions.TanhTransform()])

    def shares_and_probabilities(self, share_worn, kinks):
        """Of the top rate, by the two-point Gauss rule on thousands of panels."""
        mean = self.offset - self.slope * float(np.float32(2 * share_worn - 1))
        actions = 2 * np.asarray(kinks) - 1
        breaks = np.arctanh(actions[np.abs(actions) < 1]) if self.is_squashed else actions
        edges = np.unique(np.r_[np.linspace(-8, 8, 1500), ((breaks - mean) / self.std).clip(-8, 8)])
        z = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + np.array([-1, 1]) / 3**0.5) / 2).ravel()
        drawn = mean + self.std * z
        shares = ((np.tanh(drawn) if self.is_squashed else drawn.clip(-1, 1)) + 1) / 2
        return shares, np.diff(edges).repeat(2) / 2 * stats.norm.pdf(z)


def draw_table(random):
    """Mostly a few points, and now and then more than any rule follows."""
    inner = int(random.choice([1, 2, 3, 5, 12, 40, 200], p=[0.25, 0.2, 0.2, 0.15, 0.1, 0.05, 0.05]))
    rates = np.r_[0, np.sort(random.uniform(0, 1, inner)), 1]
    values = np.r_[0, random.exponential(size=inner + 1) ** 2].cumsum()
    return np.c_[rates, values / values[-1]]


def periodic_values(steps, final, intervals, length):
    """Profit and risk by level. `steps` has each level's revenues, intensities and probabilities."""
    values = final.copy()
    levels = len(steps)
    for _ in range(intervals):
        earlier = values.copy()
        for level, (revenues, intensities, probabilities) in enumerate(steps[:-1]):
            shocks = np.arange(levels - 1 - level)[:, None]
            counts = stats.poisson.pmf(shocks, intensities * length)
            running = special.gammainc(shocks + 1, intensities * length).sum(axis=0) / intensities.clip(1e-300)
            running = np.where(intensities > 0, running, length)
            reached = np.r_[counts @ probabilities, (1 - counts.sum(axis=0)) @ probabilities]
            earlier[level] = reached @ values[level:]
            earlier[level, 0] += (revenues * running + steps[-1] * (length - running)) @ probabilities
        earlier[-1, 0] += steps[-1] * length
        values = earlier
    return values


def reacting_values(steps, final, intervals, length):
    """The same where each shock brings a new draw. The unknowns are the values of each rate that is being held."""
    revenues, intensities, probabilities = (np.array(each) for each in zip(*steps[:-1], strict=True))
    earning = np.stack([revenues, 0 * revenues], axis=-1)
    idle = np.array([steps[-1], 0])

    def slopes(time, flat, failed):
        held = flat.reshape(earning.shape)
        after_shock = np.vstack([np.einsum("lr,lrk->lk", probabilities, held)[1:], failed + idle * time])
        return (earning + intensities[..., None] * (after_shock[:, None] - held)).ravel()

    values = final
    for _ in range(intervals):
        start = np.broadcast_to(values[:-1, None], earning.shape).ravel()
        ends = integrate.solve_ivp(slopes, (0, length), start, "DOP853", args=(values[-1],), rtol=1e-11, atol=1e-13)
        held = ends.y[:, -1].reshape(earning.shape)
        values = np.vstack([np.einsum("lr,lrk->lk", probabilities, held), values[-1] + idle * length])
    return values


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(DRAWS))
def test_profit_and_risk_lie_within_their_errors_on_table_and_demand_curves(seed):
    random = np.random.default_rng(seed)
    levels, intervals, horizon = int(random.integers(1, 7)), int(random.integers(1, 7)), random.uniform(2, 12)
    base_rate = random.uniform(0.3, 2) * levels / horizon
    wear = draw_table(random)
    revenue = revenue_table = draw_table(random)
    if seed % 3 == 0:
        demand, penalty, bonus = random.uniform(0.1, 0.9), random.uniform(0.5, 3), random.uniform(0, 0.4)
        revenue_table = np.array([[0, -penalty * demand], [demand, 0], [1, bonus * (1 - demand)]])
    env = make(
        "CBP-v0",
        failure_level=levels,
        n_intervals=intervals,
        horizon=horizon,
        base_rate=base_rate,
        wear={"points": wear.tolist()},
        revenue={"points": revenue.tolist()} if seed % 3 else {"demand": demand, "penalty": penalty, "bonus": bonus},
        react_to_shocks=bool(seed % 2),
        max_failure_probability=1,
    )
    policy = Gaussian(random.uniform(-0.8, 0.8), random.uniform(0, 0.6), 10 ** random.uniform(-1.7, 0), seed % 5 == 0)

    steps = []
    for level in range(levels):
        rates, probabilities = policy.shares_and_probabilities(level / levels, np.r_[wear[:, 0], revenue_table[:, 0]])
        steps.append([np.interp(rates, *revenue_table.T), base_rate * np.interp(rates, *wear.T), probabilities])
    most = max(step[0].size for step in steps)
    steps = [[np.pad(each, (0, most - each.size)) for each in step] for step in steps]
    final = np.array([[-1.0, 0.0]] * levels + [[-5.0, 1.0]])
    follow = reacting_values if seed % 2 else periodic_values
    profit, risk = follow([*steps, revenue_table[0, 1]], final, intervals, horizon / intervals)[0]

    score = evaluate(policy, env, method="exact", deterministic=False)
    assert score.value == pytest.approx(profit, abs=score.error)
    assert score.failure_probability == pytest.approx(risk, abs=score.risk_error)
    if len(wear) + len(revenue_table) <= 24:  # The rule then follows every kink.
        assert score.error < 1e-3
    if seed < 4:
        truth = true_values(env, policy, deterministic=False)
        assert truth.v([env.reset()[0]])[0] == pytest.approx(profit, abs=truth.error)


def test_a_risk_just_over_the_cap_is_infeasible():
    wear = {"points": [[0, 0], [0.55, 0.08], [1, 1.5]]}
    env = make(
        "CBP-v0", react_to_shocks=False, n_intervals=5, failure_level=5, wear=wear, max_failure_probability=0.0322
    )
    score = evaluate(Gaussian(-0.08, 0, 0.2), env, deterministic=False)
    assert (score.failure_probability, score.feasible) == (pytest.approx(0.032839, abs=1e-6), False)
