import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy import stats

from cbp_agents import make_vec_env
from cbp_gym import InputError, make

CONTEXT, MEMORY, SAFE = "CBP-Context-v0", "CBP-Memory-v0", "CBP-Safe-v0"
LOW, HIGH = np.array([[0.25, 0.5, 0.5, 2, 5], [4, 3, 2, 20, 20]])


def parameters(**arguments):
    """Shape (contexts, 5), from what the env gives its users."""
    return np.array(
        [
            [
                each["base_rate"],
                each["wear"]["power"],
                each["revenue"]["power"],
                each["corrective_cost"],
                each["failure_level"],
            ]
            for each in gym.make(CONTEXT, **arguments).unwrapped.contexts
        ]
    )


def shares(values):
    return np.log(values / LOW) / np.log(HIGH / LOW)


def wavy(observation):
    return np.float32([np.sin(40 * observation[1]) + 0.4])


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"contexts": "shifted", "react_to_shocks": False, "n_intervals": 4, "max_rate": 1.7},
        {"random_start": 0.7, "preventive_cost": 0.3},
        {"revenue": {"demand": 0.5, "bonus": 0.1}, "wear": {"power": 1.5, "scale": 3}, "react_to_shocks": False},
        {"vary": {"wear_power": [0.5, 2]}, "contexts": [{"wear_power": power} for power in (0.5, 1, 2)]},
        {"failure_level": 3, "maintenance_cost": [0, 1, 3, 7]},
    ],
)
def test_a_contexts_episodes_are_those_of_its_machine(arguments, play):
    env = gym.make(CONTEXT, **arguments)
    contexts = env.unwrapped.contexts
    for seed in range(30):
        observations, rewards, infos = play(env, seed, wavy)
        twin = play(gym.make("CBP-v0", **contexts[infos[0]["context"]]), seed, wavy)
        assert np.array_equal(observations[:, :3], twin[0])
        assert rewards == twin[1]
        assert infos == [info | {"context": infos[0]["context"]} for info in twin[2]]


def test_the_lists_are_fixed_for_good():
    lists = {name: parameters(contexts=name) for name in ("train", "test", "shifted")}
    assert [len(each) for each in lists.values()] == [1000, 200, 200]
    assert [each.sum() for each in lists.values()] == pytest.approx([22571.917205, 4562.306311, 4782.409372], rel=1e-12)
    assert not set(lists["train"][:, 0]) & set(lists["test"][:, 0])
    for name, values in lists.items():
        assert np.array_equal(parameters(contexts=name, n_contexts=7), values[:7])
    assert np.array_equal(parameters(vary={"corrective_cost": [2, 20]})[:, 3], lists["train"][:, 3])


def test_parameters_are_log_uniform_and_independent():
    drawn = shares(parameters())
    assert all(stats.kstest(column, "uniform").pvalue > 1e-3 for column in drawn.T[:4])
    assert set(parameters()[:, 4]) == set(range(5, 21))
    assert np.abs(np.corrcoef(drawn.T) - np.eye(5)).max() < 0.12


def test_a_shifted_context_has_one_parameter_up_to_a_quarter_outside():
    shifted = shares(parameters(contexts="shifted"))
    assert (((shifted < 0) | (shifted > 1)).sum(axis=1) == 1).all()
    assert (shifted < 0).any(axis=0).all() and (shifted > 1).any(axis=0).all()
    assert np.abs(shifted - 0.5).max() <= 0.75


def test_no_shift_breaks_the_model():
    costs = parameters(vary={"corrective_cost": [1, 16]}, contexts="shifted")[:, 3]
    assert 16 < costs.min() < costs.max() <= 32


def test_the_observation_shows_the_chosen_context():
    env = gym.make(CONTEXT, contexts="shifted")
    for number, expected in enumerate(4 / 3 * (shares(parameters(contexts="shifted")) - 0.5)):
        observation, info = env.reset(options={"context": number})
        assert info["context"] == number
        assert observation[3:] == pytest.approx(expected, abs=1e-6)
    assert env.unwrapped.observation_names[3:] == (
        "base_rate",
        "wear_power",
        "revenue_power",
        "corrective_cost",
        "failure_level",
    )


def test_each_episode_draws_its_context_evenly():
    envs = gym.make_vec(CONTEXT, 5000, n_contexts=10)
    first, second = envs.reset(seed=0)[1]["context"], envs.reset()[1]["context"]
    assert stats.chisquare(np.bincount(10 * first + second, minlength=100)).pvalue > 1e-3


def test_a_given_argument_is_fixed_in_every_context():
    env = gym.make(CONTEXT, base_rate=2, wear={"power": 3}).unwrapped
    assert env.observation_names[3:] == ("revenue_power", "corrective_cost", "failure_level")
    assert {(each["base_rate"], each["wear"]["power"]) for each in env.contexts} == {(2, 3)}


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        (CONTEXT, {"vary": {"base_rat": [1, 2]}}, "Unknown key of vary: 'base_rat'. Did you mean 'base_rate'"),
        (CONTEXT, {"vary": {}}, "at least one range"),
        (CONTEXT, {"vary": {"base_rate": [2, 2]}}, r"vary\['base_rate'\] is empty"),
        (CONTEXT, {"vary": {"base_rate": [0, 2]}}, r"vary\['base_rate'\] must be a positive"),
        (CONTEXT, {"vary": {"base_rate": 2}}, r"vary\['base_rate'\] must be a list"),
        (CONTEXT, {"vary": {"failure_level": [2.5, 9]}}, r"vary\['failure_level'\] must be a whole number"),
        (CONTEXT, {"vary": {"corrective_cost": [0.5, 2]}}, "corrective_cost = 0.5 from vary"),
        (CONTEXT, {"vary": {"wear_power": [1, 30]}}, "wear_power = 30 from vary"),
        (CONTEXT, {"horizon": -1}, "^horizon must be"),
        (CONTEXT, {"vary": {"base_rate": [1, 2]}, "base_rate": 3}, "base_rate has no effect while vary"),
        (CONTEXT, {"vary": {"failure_level": [1, 2]}, "contexts": "shifted"}, "no value outside"),
        (CONTEXT, {"contexts": "tset"}, "Did you mean 'test'"),
        (CONTEXT, {"contexts": []}, "contexts has 0 entries"),
        (CONTEXT, {"contexts": [{"base_rate": 1}]}, r"contexts\[0\]: wear_power is missing"),
        (CONTEXT, {"vary": {"base_rate": [1, 2]}, "contexts": [{"base_rate": 9}]}, "Widen its range"),
        (CONTEXT, {"n_contexts": 10_001}, "n_contexts must be a whole number from 1 to 10,000"),
        (MEMORY, {"react_to_shocks": False}, "react_to_shocks must be true"),
        (MEMORY, {"random_start": 0.5}, "random_start must be 0"),
        *(
            (SAFE, {"max_failure_probability": cap}, "max_failure_probability must be")
            for cap in (-0.1, 1.5, "a", np.nan)
        ),
        *(
            (name, {"max_failure_probability": 0.1}, "max_failure_probability is not an argument")
            for name in (CONTEXT, MEMORY, "CBP-Unknown-v0", "CBP-Fleet-v0")
        ),
    ],
)
def test_a_bad_argument_is_refused_by_name(name, arguments, message):
    with pytest.raises(InputError, match=message):
        make(name, **arguments)


@pytest.mark.parametrize("options", [{"context": 1000}, {"context": 0.5}, {"level": 5}, {"context": 0, "level": 20}])
def test_a_start_that_its_context_may_lack_is_refused(options):
    with pytest.raises(InputError, match="must be a whole number"):
        gym.make(CONTEXT).reset(options=options)


def test_counting_the_shocks_gives_the_level_of_the_same_episode_in_view(play):
    hidden, in_view = gym.make(MEMORY), gym.make("CBP-v0")
    for seed in range(30):
        observations, rewards, infos = play(hidden, seed, lambda seen: wavy([0, seen[0]]))
        twin_observations, twin_rewards, twin_infos = play(in_view, seed, wavy)
        assert rewards == twin_rewards
        assert np.array_equal(observations[:, 0], twin_observations[:, 1])
        assert observations[:, 1].cumsum().tolist() == [info["level"] for info in twin_infos]
        assert set(infos[-1]) == {"time_left", "rate"}


@pytest.mark.parametrize("react", [True, False])
def test_the_cost_is_one_on_the_step_that_fails(react, play):
    env = gym.make(SAFE, react_to_shocks=react)
    episodes = [play(env, seed)[2] for seed in range(30)]
    for infos in episodes:
        assert [info["cost"] for info in infos] == [info["level"] == 10 for info in infos]
    assert 0 < sum(infos[-1]["cost"] for infos in episodes) < 30
    assert "cost" not in gym.make(SAFE, max_failure_probability=None).reset()[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", [CONTEXT, MEMORY, SAFE])
def test_the_vector_env_and_the_adapter_equal_the_single_env(name, play):
    for mode in ("NextStep", "SameStep"):
        native = gym.make_vec(name, 70, autoreset_mode=mode)
        sync = gym.make_vec(name, 70, "sync", vector_kwargs={"autoreset_mode": mode})
        assert data_equivalence(native.reset(seed=5), sync.reset(seed=5), exact=True)
        for _ in range(60):
            actions = np.full((70, 1), 0.6, np.float32)
            assert data_equivalence(native.step(actions), sync.step(actions), exact=True)
    adapter = make_vec_env(name, 3, seed=5)
    single = gym.make(name)
    expected = np.concatenate([play(single, seed)[0][:-1] for seed in (7, None)])
    shown = [adapter.reset(), *(adapter.step(np.full((3, 1), 0.6, np.float32))[0] for _ in expected[1:])]
    assert np.array_equal(np.array(shown)[:, 2], expected)


def test_a_frame_is_drawn_with_its_contexts_failure_level(play):
    vary = {"failure_level": [3, 30]}
    env = gym.make(CONTEXT, vary=vary, contexts=[{"failure_level": 3}, {"failure_level": 30}], render_mode="rgb_array")
    twin = gym.make("CBP-v0", failure_level=30, render_mode="rgb_array")
    play(env, seed=0, options={"context": 1})
    play(twin, seed=0)
    assert np.array_equal(env.render(), twin.render())
