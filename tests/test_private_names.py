"""The private names of libraries that the source uses. If one goes, its use would mostly stop working in silence."""

import tomllib
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
import pytest
from numba.core.caching import FunctionCache
from packaging.requirements import Requirement
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback

from cbp_gym.dynamics.compiler import _NO_REFERENCE_COUNTS


def missing(owner, names):
    return [name for name in names.split() if not hasattr(owner, name)]


@pytest.mark.parametrize("library", ["gymnasium", "numba", "stable-baselines3", "sb3-contrib"])
def test_a_library_whose_private_names_are_used_has_an_upper_bound(library):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    requirements = map(Requirement, project["dependencies"] + project["optional-dependencies"]["train"])
    bounds = next(each.specifier for each in requirements if each.name == library)
    assert "<" in {bound.operator for bound in bounds}


def test_the_step_skips_reference_counts():
    """That rests on a private option of numba's. Were it ignored, the step would be slower and nothing else fail."""

    def allocate():
        return np.zeros(3).sum()

    assert numba.njit(allocate)() == 0
    with pytest.raises(numba.core.errors.NumbaError):  # Without them, no array can be made.
        numba.njit(**_NO_REFERENCE_COUNTS)(allocate)()


def test_a_kernel_keeps_its_cache_where_the_compiler_puts_its_own():
    def nothing():
        pass

    assert isinstance(numba.njit(cache=True)(nothing)._cache, FunctionCache)
    assert missing(FunctionCache, "load_overload save_overload flush") == []


def test_a_wrapper_has_the_attributes_that_its_copies_share():
    assert {"_cached_spec", "_saved_kwargs"} <= set(vars(gym.wrappers.ClipAction(gym.make("CBP-v0"))))


@pytest.mark.parametrize(
    ("algorithm", "network", "of_model", "of_network"),
    [
        (PPO, "MlpPolicy", "", "_build_mlp_extractor"),
        (SAC, "MlpPolicy", "", ""),
        (RecurrentPPO, "MlpLstmPolicy", "_last_lstm_states", "_process_sequence"),
    ],
)
def test_a_model_has_the_names_that_the_learners_use(algorithm, network, of_model, of_network):
    model = algorithm(network, gym.make("CBP-v0"), device="cpu").learn(0)
    assert missing(model, "_last_obs _last_original_obs _last_episode_starts _num_timesteps_at_start") == []
    assert missing(model, f"_logger _custom_logger _setup_model _wrap_env _excluded_save_params {of_model}") == []
    assert missing(model.policy, f"_predict _build {of_network}") == []
    assert missing(model.env, "_seeds _options _reset_seeds _reset_options _get_indices") == []


def test_a_callback_has_the_hooks_that_the_aids_fill():
    assert missing(BaseCallback, "_on_training_start _on_rollout_start _on_step _on_training_end") == []
