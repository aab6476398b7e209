"""Condition-based production as Gymnasium environments. Importing this package registers the ids."""

from cbp_gym.errors import InputError
from cbp_gym.making import make, parallel_env
from cbp_gym.registry import register, register_all
from cbp_gym.system import System

__all__ = ["InputError", "System", "make", "parallel_env", "register"]
__version__ = "0.3.0"

register_all()
