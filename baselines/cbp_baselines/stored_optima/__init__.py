"""Optima that take too long to solve for each score: those shipped in this folder, and those that the user has solved.

Of a fleet's, only the value and its error are stored.
The user's are a cache, in which a missing or damaged file costs one solve.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import resources
from itertools import chain
from pathlib import Path
from typing import Any

from cbp_baselines.solvers.solution import Bound, Solution, ValueFunction
from cbp_gym import __version__, files
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet

FORMAT_VERSION = 2  # It adds the checksum to 1.
_FOLDER_VARIABLE = "CBP_CACHE_DIR"


class StoredOptimum(ValueFunction):
    """The optimum's value, without its policy. The problem's `bound` supplies the control variate."""

    def __init__(self, problem: Problem, value: float, error: float, bound: Callable[[Any], Bound]) -> None:
        self.problem = problem
        self.value = value
        self.error = error
        self._bound = bound

    def shock_costs(self, state: State) -> Array:
        return self._bound(self.problem).shock_costs(state)


def find(problem: Problem, bound: Callable[[Any], Bound], least: Callable[[], float]) -> StoredOptimum | None:
    """`problem` is in continuous time, with its machines in any order. `least` gives a profit that can be earned."""
    description = _in_order(_description(problem))
    for document in chain(shipped(), _cached(problem)):
        if _in_order(document["problem"]) == description:
            return StoredOptimum(problem, document["value"], document["error"], bound)
    return _from_release_0_2(problem, bound, least)


def store(solution: Solution) -> None:
    content = {"value": solution.value, "error": solution.error, "problem": _description(solution.problem)}
    document = {"format_version": FORMAT_VERSION, **content, "checksum": _digest(content)}
    write_to_cache(solution.problem, ".json", files.to_json(document))


def write_to_cache(problem: Problem, suffix: str, content: str | bytes) -> None:
    try:
        files.write_file(cache_path(problem, suffix), content)
    except (OSError, RuntimeError) as error:  # The latter where there is no home folder
        warnings.warn(
            f"The optimum could not be stored for later scores: {error}. Set {_FOLDER_VARIABLE} to a writable folder.",
            stacklevel=3,
        )


@cache
def shipped() -> list[dict[str, Any]]:
    stored = [file for file in resources.files(__name__).iterdir() if file.name.endswith(".json")]
    return [json.loads(file.read_text("utf-8")) for file in stored]


def _cached(problem: Problem) -> Iterator[dict[str, Any]]:
    with suppress(InputError, RuntimeError):
        document = files.read_json(cache_path(problem, ".json"), FORMAT_VERSION)
        if document.get("checksum") == _digest({key: document.get(key) for key in ("value", "error", "problem")}):
            yield document


def _from_release_0_2(
    problem: Problem, bound: Callable[[Any], Bound], least: Callable[[], float]
) -> StoredOptimum | None:
    """Its files have no checksum, so a value is used only if it is a possible one."""
    description = _description(problem)
    with suppress(InputError, RuntimeError):
        document = files.read_json(_cache_folder() / "optima" / "0.2.0" / f"{_digest(description)}.json", 1)
        value, error = document.get("value"), document.get("error")
        is_whole = document.get("problem") == description and isinstance(value, float) and isinstance(error, float)
        if is_whole and least() <= document["value"] <= bound(problem).value:
            return StoredOptimum(problem, document["value"], document["error"], bound)
    return None


def _description(problem: Problem) -> dict[str, Any]:
    return {"variant": type(problem).__name__, "arguments": files.plain(problem.to_arguments())}


def _in_order(description: dict[str, Any]) -> dict[str, Any]:
    """With a fleet's machines sorted."""
    arguments = description["arguments"]
    if description["variant"] != Fleet.__name__:
        return description
    base_rates, wear = arguments["base_rates"], arguments["wear"]
    machines = zip(base_rates, wear if isinstance(wear, list) else [wear] * len(base_rates), strict=True)
    return {**description, "arguments": {**arguments, "base_rates": sorted(map(_digest, machines)), "wear": None}}


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


def problem_digest(problem: Problem) -> str:
    return _digest(_in_order(_description(problem)))


def cache_path(problem: Problem, suffix: str) -> Path:
    """Each version of the package has its own, since a later one may have mended the solver."""
    return _cache_folder() / "optima" / __version__ / f"{problem_digest(problem)}{suffix}"


def _cache_folder() -> Path:
    if os.environ.get(_FOLDER_VARIABLE):
        return Path(os.environ[_FOLDER_VARIABLE])
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cbp-gym"
