"""Policies as people write them."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from cbp_baselines import FixedRatePolicy, evaluate
from cbp_gym import InputError

ID = "CBP-v0"
LINEAR_RULE = 10.4873864  # The value of the rate 1 − level/10, which is the action −observation[0]


def linear(dtype=torch.float32):
    layer = torch.nn.Linear(3, 1, bias=False, dtype=dtype)
    layer.weight.data = torch.tensor([[-1, 0, 0]], dtype=dtype)
    return layer


class Gaussian(torch.nn.Module):
    def forward(self, observations):
        return torch.distributions.Normal(-observations[:, :1], 0.5)

    def act(self, observations):
        return self(observations).mean


class Converting(Gaussian):
    def act(self, observations):
        return self(torch.from_numpy(observations)).mean


class Learner:
    """Its `reset` begins a new run."""

    slope = -1

    def reset(self):
        self.slope = 0

    def __call__(self, observations):
        return self.slope * observations[:, :1]


class Regressor:
    def predict(self, observations):
        return -observations[:, 0]


class WithValue:
    def predict(self, observations, deterministic=False):
        assert deterministic
        return -observations[:, :1], "a value"


class Foreign:
    """An array of another library, as JAX returns them."""

    def __init__(self, observations):
        self.entries = -observations[:, :1]

    def __array__(self, dtype=None, copy=None):
        return self.entries


@pytest.mark.parametrize(
    "policy",
    [
        linear(),
        linear(torch.float64),
        Gaussian(),
        Gaussian().act,
        Converting().act,
        torch.jit.script(linear()),
        Regressor().predict,
        Learner(),
        Regressor(),
        WithValue(),
        lambda seen: Foreign(seen),
    ],
)
def test_each_form_of_one_rule_has_its_exact_score(policy):
    score = evaluate(policy, ID)
    assert (score.method, score.value) == ("exact", pytest.approx(LINEAR_RULE, abs=1e-6))


@pytest.mark.slow
def test_a_module_is_scored_in_evaluation_mode_and_left_as_it_was():
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(3, eps=1e-12), torch.nn.Dropout(), linear())
    assert evaluate(module, ID).value == pytest.approx(LINEAR_RULE, abs=1e-6)
    assert evaluate(module, ID, deterministic=False, episodes=100).method == "simulation"
    assert module[1].training and module[0].num_batches_tracked == 0


def mean_return(act, rows=20_000):
    """In the real env, with four of its standard errors. `act` takes the observations and `episode_start`."""
    envs = gym.make_vec(ID, rows)
    observations, _ = envs.reset(seed=1)
    returns, running, starting = np.zeros(rows), np.ones(rows, bool), True
    while running.any():
        observations, rewards, terminated, *_ = envs.step(act(observations, np.full(rows, starting)))
        returns += rewards * running
        running &= ~terminated
        starting = False
    return returns.mean(), 4 * returns.std() / rows**0.5


def assert_simulated(score, real):
    mean, within = real
    assert (score.method, score.value) == ("simulation", pytest.approx(mean, abs=within + 4 * score.error))


@pytest.mark.slow
def test_a_policy_is_scored_as_it_samples_and_a_seed_fixes_its_draws():
    model, random = PPO("MlpPolicy", ID, seed=0), np.random.default_rng(0)
    sampling = {"deterministic": False, "method": "simulation", "episodes": 2000}
    score = evaluate(model, ID, **sampling)
    assert_simulated(score, mean_return(lambda seen, _: model.predict(seen)[0]))
    assert score == evaluate(model, ID, **sampling)
    assert_simulated(
        evaluate(Gaussian(), ID, **sampling),
        mean_return(lambda seen, _: random.normal(-seen[:, :1], 0.5)),
    )


class Ramp:
    """Speeds up step by step, from a memory of its own."""

    action = None

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        if self.action is None:
            self.action = np.zeros((len(observations), 1))
        self.action[episode_start] = -1
        self.action = np.minimum(self.action + 0.2, 0.5)
        return self.action, None


class RampWithReset:
    def reset(self):
        self.action = -1

    def __call__(self, observations):
        self.action = min(self.action + 0.2, 0.5)
        return np.full((len(observations), 1), self.action)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("build", [Ramp, RampWithReset])
def test_a_memory_on_the_policy_itself_is_simulated(build):
    real = Ramp()
    assert_simulated(
        evaluate(build(), ID, episodes=4000), mean_return(lambda *step: real.predict(step[0], None, step[1])[0])
    )


def test_a_memory_for_the_envs_own_rows_is_played_in_those():
    policy = Ramp()
    policy.action = np.zeros((8, 1))
    score = evaluate(policy, gym.make_vec(ID, 8), episodes=64)
    assert score.value == pytest.approx(evaluate(Ramp(), ID, episodes=64).value)


def test_a_memory_that_is_never_cleared_earns_a_warning():
    calls = []

    def tiring(observations):
        calls.append(None)
        return np.full((len(observations), 1), 1 / len(calls) ** 0.1)

    with pytest.warns(UserWarning, match="earlier episodes"):
        evaluate(tiring, ID, episodes=64)


def test_a_memory_that_only_worn_machines_wake_is_found():
    class Latch:
        def predict(self, observations, state=None, episode_start=None, deterministic=True):
            if episode_start.all():
                self.first_seen = np.full(len(observations), -2.0)
            self.first_seen = np.maximum(self.first_seen, np.where(observations[:, 0] > 0.7, observations[:, 1], -2))
            return np.where(self.first_seen > observations[:, 1], -1, -0.5)[:, None], None

    assert evaluate(Latch(), ID, episodes=64).method == "simulation"


def test_noise_too_rare_to_be_seen_is_not_called_exact():
    random = np.random.default_rng(0)
    score = evaluate(lambda seen: np.where(random.random((len(seen), 1)) < 1e-9, 1, -seen[:, :1]), ID, episodes=64)
    assert score.method == "simulation"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This policy's reset")
def test_noise_that_a_whole_batch_shares_is_in_the_error():
    class Moody:
        def reset(self):
            self.action = np.random.choice([-0.5, 0.25])  # noqa: NPY002

        def __call__(self, observations):
            return np.full((len(observations), 1), self.action)

    slow, fast = (evaluate(FixedRatePolicy(ID, rate), ID).value for rate in (0.25, 0.625))
    for seed, episodes in enumerate([300, 1000, 5000]):
        score = evaluate(Moody(), ID, seed=seed, episodes=episodes)
        assert score.value == pytest.approx((slow + fast) / 2, abs=4 * score.error)


def test_a_policy_that_reads_its_batch_is_scored_in_the_envs_and_says_so():
    def against_the_crowd(observations):
        return 0.3 + observations[:, :1].mean() - observations[:, :1]

    with pytest.warns(UserWarning, match="batches of 1000 episodes"):
        score = evaluate(against_the_crowd, gym.make_vec(ID, 1000), episodes=8000)
    assert_simulated(score, mean_return(lambda seen, _: against_the_crowd(seen)))


def test_reading_the_batch_is_found_where_its_own_episodes_hide_it():
    with pytest.warns(UserWarning, match="other rows"):
        score = evaluate(lambda seen: np.full((len(seen), 1), seen[:, 0].mean() - 0.5), ID, episodes=256)
    assert score.value == pytest.approx(-1, abs=1e-3)  # New machines never start, and only pay the maintenance.


@pytest.mark.slow
def test_state_dependent_noise_is_drawn_for_each_episode_and_put_back():
    model = PPO("MlpPolicy", ID, use_sde=True, seed=0)
    own = model.policy.action_dist.exploration_mat
    score = evaluate(model, ID, deterministic=False, episodes=1000)
    assert model.policy.action_dist.exploration_mat is own
    model.policy.reset_noise(5000)
    assert_simulated(score, mean_return(lambda seen, _: model.predict(seen)[0], rows=5000))


def test_noise_beside_a_ruinous_failure_earns_a_warning():
    random = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="draws too rare"):
        evaluate(
            lambda seen: np.where((seen[:, :1] < 0.7) | (random.random((len(seen), 1)) < 1e-6), 0.2, -1),
            gym.make(ID, corrective_cost=1e6),
            episodes=200,
        )


class NoForward(torch.nn.Module):
    pass


class OtherKeyword:
    def predict(self, observations, hidden=None):
        return -observations[:, :1], 1


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (NoForward(), "no forward.*actor_mean"),
        (OtherKeyword(), "no argument named state"),
        (lambda seen: (seen[:, :1], seen[:, 1:]), "array of numbers"),
        (lambda seen: None, "array of numbers"),
    ],
)
def test_a_form_that_cannot_be_read_is_refused(policy, message):
    with pytest.raises(InputError, match=message):
        evaluate(policy, ID)
