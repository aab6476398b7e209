import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import integrate, stats
from stable_baselines3 import PPO, SAC

from cbp_agents import pretrained
from cbp_baselines import OptimalPolicy, RulePolicy, evaluate, solve, true_values
from cbp_baselines.optimum import attainable_optimum
from cbp_gym import InputError, make
from cbp_gym.dynamics.encoding import encode
from cbp_gym.model.state import State

ID = "CBP-v0"
NEW = np.array([[-1, 1, 0.1]], np.float32)
SMALL_FLEET = {"base_rates": [1.5, 0.5], "failure_level": 3, "horizon": 4, "n_intervals": 5}
PERIODIC = {"react_to_shocks": False, "n_intervals": 6, "revenue": {"demand": 0.6, "penalty": 1, "bonus": 0.4}}
CONTEXTS = {"n_contexts": 3, "n_intervals": 6}


def slow_down(observations):
    return -observations[:, :1]


def sway(observations):
    """For a fleet, or for one machine."""
    levels = observations[:, :-1:3] if observations.shape[1] == 7 else observations[:, :1]
    return 0.4 - 0.5 * levels + 0.3 * np.sin(4 * observations.sum(axis=1, keepdims=True))


def real_return(env_id, arguments, act, gamma, options, first_action=None, rows=40_000):
    """The observation at a start, and the mean discounted return from there with how far it may be off."""
    envs = gym.make_vec(env_id, rows, **arguments)
    observations, _ = envs.reset(seed=0, options=options)
    start = observations[:1].copy()
    returns, weights = np.zeros(rows), np.ones(rows)
    actions = act(observations) if first_action is None else np.repeat(first_action, rows, axis=0)
    while weights.any():
        observations, rewards, terminated, *_ = envs.step(actions)
        returns += weights * rewards
        weights *= gamma * ~terminated
        actions = act(observations)
    unseen_failures = 3 * envs.unwrapped.problem.costs[-1] / rows  # The rule of three, for a sample that has none
    return start, returns.mean(), max(4 * returns.std() / rows**0.5, unseen_failures)


def assert_agrees_with_the_env(env_id, arguments, policy, act, seed, **options):
    random = np.random.default_rng(seed)
    env = make(env_id, **arguments)
    problem = env.unwrapped.problem
    gamma = random.uniform(0.7, 1)
    truth = true_values(env, policy, gamma=gamma, **options)
    start = {"time_left": random.uniform(0, problem.horizon / 2)}
    start["level"] = random.integers(0, min(problem.failure_level, 5), problem.machine_shape).tolist()
    if problem.contexts:
        start["context"] = 2
    env.action_space.seed(seed)
    action = np.array([env.action_space.sample()])
    seen, mean, within = real_return(env_id, arguments, act, gamma, start, rows=10_000)
    assert truth.v(seen) == pytest.approx([mean], abs=within + truth.error)
    seen, mean, within = real_return(env_id, arguments, act, gamma, start, action, rows=10_000)
    assert truth.q(seen, action) == pytest.approx([mean], abs=within + truth.error)


def test_the_discounted_values_of_the_optimum_and_of_a_rule():
    assert true_values(ID, gamma=0.99).v(NEW) == pytest.approx([9.81484], abs=2e-5)
    assert true_values(ID, slow_down, gamma=0.99).v(NEW) == pytest.approx([9.04237], abs=2e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (ID, {"base_rate": 3, "failure_level": 6, "revenue": PERIODIC["revenue"]}),
        (ID, {**PERIODIC, "base_rate": 2}),
        ("CBP-Fleet-v0", SMALL_FLEET),
        ("CBP-Context-v0", CONTEXTS),
    ],
)
def test_v_and_q_are_the_real_envs_discounted_returns(env_id, arguments, seed):
    assert_agrees_with_the_env(env_id, arguments, sway, sway, seed)


def noisy_model(algorithm, env):
    """Untrained, but with actions that depend on the state."""
    model = algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]})
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.5)
    return model


SAMPLERS = [
    (PPO, ID, {"base_rate": 2}),
    (SAC, ID, {"base_rate": 2}),
    (PPO, ID, {"n_rates": 4}),
    (PPO, ID, PERIODIC),
    (PPO, "CBP-Fleet-v0", SMALL_FLEET),
    (PPO, "CBP-Fleet-v0", {**SMALL_FLEET, "n_rates": 3}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "env_id", "arguments"), SAMPLERS)
def test_a_sampling_policys_values_and_exact_score_are_the_real_envs(algorithm, env_id, arguments):
    env = make(env_id, **arguments)
    model = noisy_model(algorithm, env)

    def sample(observations):
        return model.predict(observations)[0]

    assert_agrees_with_the_env(env_id, arguments, model, sample, seed=1, deterministic=False)
    score = evaluate(model, env, deterministic=False, method="exact")
    _, mean, within = real_return(env_id, arguments, sample, 1, None, rows=10_000)
    assert score.value == pytest.approx(mean, abs=within + score.error)


class Actor(torch.nn.Module):
    def __init__(self, weights=(-0.8, -0.2, -0.5, 0.1), std=0.4, squashed=False):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.tensor(weights, dtype=torch.float64))
        self.std = std
        self.squashed = squashed

    def forward(self, observations):
        normal = torch.distributions.Normal(observations @ self.weights[:3, None] + self.weights[3], self.std)
        squash = [torch.distributions.TanhTransform()]
        return torch.distributions.TransformedDistribution(normal, squash) if self.squashed else normal


@pytest.mark.parametrize(("mean", "std"), [(0.2, 0.3), (-1.2, 0.2), (0.9, 0.01), (0, 5), (-4, 0.5)])
@pytest.mark.parametrize("squashed", [False, True])
def test_noise_is_integrated_over_with_its_clipping(mean, std, squashed):
    """In a single step, with next to no wear."""
    env = make(ID, n_intervals=1, react_to_shocks=False, base_rate=1e-9, horizon=1, preventive_cost=0)

    def revenue(draw):
        action = np.tanh(mean + std * draw) if squashed else np.clip(mean + std * draw, -1, 1)
        return stats.norm.pdf(draw) * np.sqrt((action + 1) / 2)

    kinks = np.clip([(-1 - mean) / std, (1 - mean) / std], -11, 11)
    expected, _ = integrate.quad(revenue, -12, 12, points=kinks, epsabs=1e-12, limit=200)
    score = evaluate(Actor((0, 0, 0, mean), std, squashed), env, deterministic=False)
    assert score.method == "exact"
    assert score.value == pytest.approx(expected, abs=score.error + 1e-5 * squashed)  # tanh saturates in float32.


@pytest.mark.slow
def test_a_sampling_model_is_integrated_through_wrappers_of_its_actions():
    rescaled = gym.wrappers.RescaleAction(make(ID), np.float32(0), np.float32(4))
    model = noisy_model(PPO, rescaled)
    exact = evaluate(model, rescaled, deterministic=False)
    played = evaluate(model, rescaled, deterministic=False, method="simulation", episodes=10_000)
    assert (exact.method, exact.value) == ("exact", pytest.approx(played.value, abs=4 * played.error))


@pytest.mark.slow
def test_clipping_by_a_wrapper_is_integrated_as_the_envs_own_is():
    env = make(ID, **PERIODIC)
    plain, clipped = (evaluate(Actor(), each, deterministic=False) for each in (env, gym.wrappers.ClipAction(env)))
    assert (clipped.method, clipped.value) == ("exact", pytest.approx(plain.value, abs=1e-5))


@pytest.mark.slow
def test_noise_is_not_integrated_across_a_wrappers_jump():
    class Coin(torch.nn.Module):
        def forward(self, observations):
            chance = stats.norm.cdf(0.05 / 0.4)
            return torch.distributions.Categorical(torch.tensor([1 - chance, chance]).expand(len(observations), 2))

    env = make(ID, n_intervals=4)
    on_or_off = gym.wrappers.TransformAction(env, np.sign, env.action_space)
    score = evaluate(Actor((0, 0, 0, 0.05)), on_or_off, deterministic=False, episodes=4000)
    exact = evaluate(Coin(), make(ID, n_intervals=4, n_rates=2), deterministic=False, method="exact")
    assert (score.method, score.value) == ("simulation", pytest.approx(exact.value, abs=4 * score.error))


@pytest.mark.slow
@pytest.mark.usefixtures("few_importance_episodes")
def test_a_wrapper_is_probed_as_far_as_the_noise_goes():
    env = make(ID, n_intervals=4)
    tripping = gym.wrappers.TransformAction(
        env, lambda action: np.where(abs(action) > 1.5, -1, action), env.action_space
    )
    assert evaluate(Actor(), tripping, deterministic=False, episodes=100).method == "simulation"


def test_a_squashed_distribution_is_read_through_independent():
    class Wrapped(Actor):
        def forward(self, observations):
            return torch.distributions.Independent(super().forward(observations), 1)

    scores = [evaluate(kind(squashed=True), ID, deterministic=False, method="exact") for kind in (Actor, Wrapped)]
    assert scores[0] == scores[1]


@pytest.mark.slow
@pytest.mark.usefixtures("few_importance_episodes")
def test_a_model_that_draws_otherwise_than_its_distribution_is_simulated():
    class Impulsive(PPO):
        def predict(self, *arguments, **keywords):
            actions, state = super().predict(*arguments, **keywords)
            return np.sign(actions), state

    assert evaluate(Impulsive("MlpPolicy", ID), ID, deterministic=False, episodes=100).method == "simulation"
    with_dropout = torch.nn.Sequential(torch.nn.Dropout(0.1), Actor())
    assert evaluate(with_dropout, ID, deterministic=False, episodes=100).method == "simulation"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_the_optimum_is_the_attainable_one_in_every_state(seed, random_machine):
    random = np.random.default_rng(seed)
    env = make(ID, **random_machine(random), n_intervals=int(random.integers(1, 8)), react_to_shocks=seed % 3 > 0)
    problem = env.unwrapped.problem
    truth, attainable = true_values(env), attainable_optimum(problem)
    levels, nodes = np.indices(attainable.values[:-1, 1:].shape).reshape(2, -1)
    observations = encode(problem, State(levels[:, None], attainable.time_left[1:][nodes]))
    expected = attainable.values[:-1, 1:].ravel()
    assert truth.v(observations) == pytest.approx(expected, abs=truth.error + attainable.error + 1e-5)


@pytest.mark.parametrize("changes", [{}, {"wear": {"power": 0.7}}, {"n_rates": 40}])
def test_no_action_beats_a_fleets_optimum_and_the_best_of_many_nearly_meets_it(changes):
    env = make("CBP-Fleet-v0", **SMALL_FLEET, **changes, random_start=1)
    truth = true_values(env, gamma=0.95)
    actions = np.indices((40, 40) if "n_rates" in changes else (101, 101)).reshape(2, -1).T
    actions = actions if "n_rates" in changes else actions / 50 - 1
    for seed in range(12):
        observation = env.reset(seed=seed)[0][None]
        best = truth.q(np.repeat(observation, len(actions), axis=0), actions).max()
        assert best - truth.error <= truth.v(observation)[0] <= best + 1e-4 + truth.error


def test_a_fleets_optimum_lies_between_the_held_and_the_continuous_one():
    env = make("CBP-Fleet-v0", **SMALL_FLEET)
    value = true_values(env).v(env.reset(seed=0)[0][None])[0]
    assert evaluate(OptimalPolicy(env), env).value < value < solve(env).value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "arguments"), [(ID, {}), (ID, PERIODIC), ("CBP-Fleet-v0", SMALL_FLEET), ("CBP-Context-v0", CONTEXTS)]
)
def test_the_optimums_advantages_over_a_policys_visits_are_its_regret(env_id, arguments):
    env = make(env_id, **arguments)
    optimum = true_values(env)
    observations, weights = true_values(env, sway).visits()
    starts = [{"context": number} for number in range(3)] if "n_contexts" in arguments else [None]
    attainable = optimum.v([env.reset(options=start)[0] for start in starts]).mean()
    score = evaluate(sway, env)
    regret = weights @ (optimum.v(observations) - optimum.q(observations, sway(observations)))
    assert regret == pytest.approx(attainable - score.value, abs=optimum.error + score.error)
    assert (weights > 0).all()


@pytest.mark.parametrize(
    ("env_id", "arguments"), [(ID, {"base_rate": 3}), (ID, PERIODIC), ("CBP-Fleet-v0", SMALL_FLEET)]
)
def test_visits_count_the_real_envs_discounted_steps(env_id, arguments):
    envs = gym.make_vec(env_id, 20_000, **arguments)
    seen, _ = envs.reset(seed=0)
    sums, discounts = np.zeros(seen.shape), np.ones(len(seen))
    while discounts.any():
        sums += discounts[:, None] * seen
        seen, _, terminated, *_ = envs.step(sway(seen))
        discounts *= 0.9 * ~terminated
    observations, weights = true_values(envs, sway, gamma=0.9).visits()
    assert (np.abs(weights @ observations - sums.mean(axis=0)) <= 4 * sums.std(axis=0) / len(sums) ** 0.5).all()


@pytest.mark.slow
def test_a_policy_gradient_from_visits_and_q_is_that_of_the_exact_score():
    actor = Actor()
    truth = true_values(ID, actor, deterministic=False)
    observations, weights = truth.visits()
    means = actor(torch.as_tensor(observations, dtype=torch.float64)).mean.detach().numpy()
    draws = np.linspace(-5, 5, 81)
    slopes = sum(
        stats.norm.pdf(z) * 0.125 * z / actor.std * truth.q(observations, means + actor.std * z) for z in draws
    )
    gradient = (weights * slopes) @ np.column_stack([observations, np.ones(len(weights))])

    def score(change):
        return evaluate(Actor(actor.weights.detach().numpy() + change), ID, deterministic=False).value

    differences = [(score(step) - score(-step)) / 2e-3 for step in 1e-3 * np.eye(4)]
    assert gradient == pytest.approx(differences, abs=2e-3)
    assert np.abs(differences).min() > 0.05


def test_the_error_covers_a_jump_in_time():
    """The rule stops for good at a time between nodes, and with one level to go its value has a closed form."""
    env = make(ID, failure_level=2, n_intervals=1, horizon=2, wear={"power": 1}, revenue={"power": 1})
    truth = true_values(env, RulePolicy(env, lambda level, time_left: (time_left > 0.777) * 1.0))

    def at_last_level(time_left):
        return (1 - np.exp(-time_left)) * (1 - 4) - 1 if time_left > 0.777 else -1

    shocked, _ = integrate.quad(lambda wait: np.exp(-wait) * at_last_level(2 - wait), 0, 2, points=[2 - 0.777])
    expected = [1 - 2 * np.exp(-2) + shocked, at_last_level(0.7771), at_last_level(0.7769)]
    observations = encode(env.unwrapped.problem, State(np.array([[0], [1], [1]]), np.array([2, 0.7771, 0.7769])))
    assert truth.v(observations) == pytest.approx(expected, abs=truth.error)
    assert truth.error < 0.02


def test_an_ended_episode_is_worth_nothing(play):
    truth = true_values(ID, slow_down)
    finals = [play(make(ID), seed=0, action=action)[0][-1] for action in (-1, 1)]
    assert truth.v(finals).tolist() == truth.q(finals, [[0], [0]]).tolist() == [0, 0]
    assert truth.v(np.zeros((0, 3))).shape == (0,)


def test_the_values_stay_those_of_a_network_as_it_was():
    model = pretrained("ppo", ID)
    truth = true_values(ID, model)
    before = truth.v(NEW)
    torch.nn.init.constant_(model.policy.action_net.bias, -3)
    assert truth.v(NEW) == before


def test_a_function_that_has_changed_is_refused():
    bias = np.zeros(1)
    truth = true_values(ID, lambda seen: bias - seen[:, :1])
    bias += 0.1
    with pytest.raises(InputError, match="has changed"):
        truth.v(NEW)


def test_under_a_cap_the_optimum_is_the_policy_that_keeps_it():
    env = make("CBP-Safe-v0", n_intervals=5)
    truth = true_values(env)
    assert truth.v(NEW) == pytest.approx([evaluate(OptimalPolicy(env), env).value], abs=truth.error + 1e-5)
    with pytest.warns(UserWarning, match="only for gamma=1"):
        true_values(env, gamma=0.9)


class Counter:
    def predict(self, observations, state=None, episode_start=None):
        steps = 0 if state is None else state + 1
        return np.full((len(observations), 1), 1 - steps / 20), steps


@pytest.mark.parametrize(
    ("env", "policy", "cause"),
    [
        (ID, Counter(), "memory"),
        (ID, lambda seen: torch.rand(len(seen), 1), "memory or noise"),
        (gym.wrappers.TimeLimit(make(ID), 5), None, "TimeLimit"),
        (gym.wrappers.StickyAction(make(ID), 0.2), None, "StickyAction"),
        (gym.wrappers.StickyAction(make(ID), 0.2), OptimalPolicy(ID), "StickyAction"),
        ("CBP-Unknown-v0", None, "exposure"),
        ("CBP-Memory-v0", None, "hides the level"),
        ("CBP-Fleet10-v0", None, "grid would pass"),
        (gym.wrappers.FrameStackObservation(make(ID), 2), lambda frames: frames[:, 0, :1], "FrameStackObservation"),
    ],
)
def test_what_has_no_exact_true_values_is_refused_with_the_cause(env, policy, cause):
    with pytest.raises(InputError, match=f"no (exact )?true values here: .*{cause}"):
        true_values(env, policy, method="exact")


@pytest.mark.parametrize(
    ("observations", "actions", "cause"),
    [
        (NEW[0], [[0]], r"shape \(n, 3\)"),
        (3 * NEW, [[0]], "normaliser"),
        ([*NEW.repeat(3001, axis=0), [0.13, 0.5, 0.7]], [[0]], "show no state"),
        (NEW, [0, 0], "action has shape"),
        (NEW, [[np.nan]], "NaN"),
    ],
)
def test_a_query_that_is_not_the_envs_is_refused(observations, actions, cause):
    with pytest.raises(InputError, match=cause):
        true_values(ID, slow_down).q(observations, actions)


def test_a_discount_is_checked_and_random_starts_earn_a_warning():
    with pytest.raises(InputError, match="gamma"):
        true_values(ID, gamma=1.01)
    with pytest.warns(UserWarning, match="from new machines"):
        true_values(make(ID, random_start=0.5), slow_down).visits()
