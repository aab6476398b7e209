"""Learning: comparing learners, and with the train extra, tuned ones and their trained agents."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cbp_agents.comparing.compare import compare
    from cbp_agents.comparing.comparison import Comparison
    from cbp_agents.comparing.task import Task
    from cbp_agents.learning.saving import load, pretrained, save
    from cbp_agents.learning.training import train
    from cbp_agents.learning.vec_env import make_vec_env

__all__ = ["Comparison", "Task", "compare", "load", "make_vec_env", "pretrained", "save", "train"]

# Each name loads on first use, so that only those in `learning` need torch.
_HOMES = {
    "Comparison": "comparing.comparison",
    "Task": "comparing.task",
    "compare": "comparing.compare",
    "load": "learning.saving",
    "make_vec_env": "learning.vec_env",
    "pretrained": "learning.saving",
    "save": "learning.saving",
    "train": "learning.training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
