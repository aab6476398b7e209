import gc
import json
import os
import shutil
import subprocess
import sys

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gymnasium as gym
import numpy as np
import pytest
from typer.testing import CliRunner

from cbp_cli import app
from cbp_gym.registry import IDS

gc.set_threshold(100_000)  # As the command does. With torch and JAX loaded, each search for cycles is slow.


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    monkeypatch.setenv("CBP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("SB3_LOGDIR", str(tmp_path_factory.getbasetemp() / "sb3"))  # Or each `learn` leaves a folder.
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def blank_figures(monkeypatch):
    """For a test of what a report says. Its figures are built but not drawn, which is most of its time."""
    monkeypatch.setattr("cbp_baselines.report.pages.to_png", lambda figure, dpi: b"")


@pytest.fixture
def few_importance_episodes(monkeypatch):
    """For rollouts of a few episodes with no rare, costly event. The search for one would be most of their time."""
    monkeypatch.setattr("cbp_baselines.scoring.sampled.sampling._FEWEST_IMPORTANCE_EPISODES", 16)


@pytest.fixture(params=list(IDS))
def env_id(request):
    return request.param


@pytest.fixture
def cbp():
    """Run the command. With --json and status 0 it gives the document, and otherwise the result."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in arguments and status == 0 else result

    return run


@pytest.fixture
def python():
    """Run a script in a new process, and give what it prints."""

    def run(code, **variables):
        with open("script.py", "w") as script:  # noqa: PTH123
            script.write(code)
        done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, env=os.environ | variables)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture
def play():
    """Play an episode of a single env, and give its observations, rewards and infos."""

    def constant(space, action):
        """With a list of rates, the one that is nearest to this action in [-1, 1]."""
        if isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete):
            counts = space.nvec if space.shape else space.n
            return np.rint((action + 1) / 2 * (counts - 1)).astype(int)
        return np.full(space.shape, action, np.float32)

    def run(env, seed=None, action=0.6, options=None):
        observation, info = env.reset(seed=seed, options=options)
        observations, rewards, infos, terminated = [observation], [], [info], False
        while not terminated:
            chosen = action(observation) if callable(action) else constant(env.action_space, action)
            observation, reward, terminated, truncated, info = env.step(chosen)
            assert truncated is False
            observations.append(observation)
            rewards.append(reward)
            infos.append(info)
        return np.array(observations), rewards, infos

    return run


@pytest.fixture
def real_episodes():
    """Play one episode in each row of a vector env, and give the returns and the last info of each."""

    def run(policy, envs, seed=0):
        observations, info = envs.reset(seed=seed)
        returns, running, state = np.zeros(envs.num_envs), np.ones(envs.num_envs, bool), None
        last = {key: value.copy() for key, value in info.items()}
        while running.any():
            actions, state = policy.predict(observations, state)
            observations, rewards, terminated, _, info = envs.step(actions)
            returns += rewards * running
            for key in last:
                last[key][running] = info[key][running]
            running &= ~terminated
        return returns, last

    return run


@pytest.fixture
def random_machine():
    """Draw the arguments that all single machines take."""

    def curve(random, top, is_revenue):
        kind = random.integers(5)
        if kind == 0:
            rates = np.r_[0, np.sort(random.uniform(0, top, 3)), top]
            return {"points": np.c_[rates, np.r_[0, random.uniform(0.05, 1, 4).cumsum()]].tolist()}
        if kind == 1 and is_revenue:
            return {
                "demand": random.uniform(0, 1.2) * top,
                "penalty": random.uniform(0.3, 2),
                "bonus": random.uniform(0, 0.5),
            }
        return {"power": random.choice([0.5, 1, 2, random.uniform(0.3, 3)]), "scale": random.uniform(0.5, 2)}

    def draw(random):
        top, levels = random.uniform(0.5, 2), int(random.integers(1, 16))
        costs = random.uniform(0, 1, levels + 1).cumsum() + 4 * (np.arange(levels + 1) == levels)
        return {
            "failure_level": levels,
            "horizon": random.uniform(2, 20),
            "max_rate": top,
            "revenue": curve(random, top, True),
            "wear": curve(random, top, False),
            "corrective_cost": random.uniform(1, 12),
            "maintenance_cost": costs.tolist() if random.random() < 0.3 else None,
            "n_rates": int(random.integers(2, 8)) if random.random() < 0.15 else None,
        }

    return draw


@pytest.fixture
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-gpu"]
        yield playwright.chromium.launch(executable_path=path, args=quiet)
