import importlib
import sys
from pathlib import Path

import gymnasium as gym
import pytest

import cbp_gym
from cbp_gym.registry import IDS

PUMP_FILE = Path(__file__).parents[2] / "examples" / "pump.py"


@pytest.fixture(autouse=True)
def forget_ids():
    before = set(IDS)
    yield
    for env_id in set(IDS) - before:
        del IDS[env_id], gym.registry[env_id]


@pytest.fixture
def pump(monkeypatch):
    """The example's module, which has registered Pump-v0."""
    monkeypatch.syspath_prepend(PUMP_FILE.parent)
    monkeypatch.delitem(sys.modules, "pump", raising=False)
    yield importlib.import_module("pump")
    sys.modules.pop("pump", None)


@pytest.fixture
def make():
    """Register a system under an id of its own, and make its env."""

    def run(system, **arguments):
        env_id = f"Test{len(IDS)}-v0"
        cbp_gym.register(env_id, system, **arguments)
        return gym.make(env_id)

    return run
