"""Learning: a Stable-Baselines3 adapter, tuned learners, and trained agents. Needs the train extra."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cbp_agents.learning.saving import load, pretrained, save
    from cbp_agents.learning.training import train
    from cbp_agents.learning.vec_env import make_vec_env

__all__ = ["load", "make_vec_env", "pretrained", "save", "train"]

# Each name loads on first use, so that the benchmark can score the reference policies without torch.
_HOMES = {"load": "saving", "pretrained": "saving", "save": "saving", "train": "training", "make_vec_env": "vec_env"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.learning.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
