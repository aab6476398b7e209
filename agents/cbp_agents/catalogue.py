"""Which learners there are, and which trained agents ship. It needs no torch."""

from pathlib import Path

from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model.problem import Problem

LEARNERS = ("ppo", "sac")
WEIGHTS = Path(__file__).parent / "weights"


def check_algo(algo: str, problem: Problem | None = None) -> str:
    name = str(algo).lower()
    if name not in LEARNERS:
        raise unknown_name("learner", algo, LEARNERS)
    if name == "sac" and problem is not None and problem.n_rates:
        raise InputError("SAC needs continuous actions, and n_rates makes them discrete. Use ppo, or drop n_rates.")
    return name


def usual_learners(problem: Problem) -> tuple[str, ...]:
    """The learners that are tuned for this problem. SAC is not for discrete rates or large fleets."""
    return ("ppo",) if problem.n_rates or problem.machines > 4 else LEARNERS


def weights_folder(root: Path, algo: str, env_id: str) -> Path:
    return root / f"{algo}-{env_id}"
