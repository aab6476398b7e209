"""Brackets under noisy readings, each with its plan: the one that is shipped, and those that the user has solved."""

import io
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from cbp_baselines.noisy.bracket import Bracket
from cbp_baselines.noisy.plan import Vectors
from cbp_baselines.stored_optima import cache_path, problem_digest, write_to_cache
from cbp_gym.model.problem import Problem

_SUFFIX = ".npz"


def find(problem: Problem) -> Bracket | None:
    """The narrowest that is stored. A missing or damaged file counts as none."""
    found = []
    for path_of in (shipped_path, lambda each: cache_path(each, _SUFFIX)):
        with suppress(OSError, RuntimeError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
            found.append(_read(path_of(problem)))
    return min(found, key=lambda bracket: bracket.error, default=None)


def store(problem: Problem, bracket: Bracket) -> None:
    write_to_cache(problem, _SUFFIX, to_bytes(bracket))


def shipped_path(problem: Problem) -> Path:
    return Path(__file__).with_name(f"bracket-{problem_digest(problem)}{_SUFFIX}")


def to_bytes(bracket: Bracket) -> bytes:
    """The vectors of all decision times and views lie end to end."""
    all_vectors = [vectors for by_view in bracket.plan for vectors in by_view]
    archive = io.BytesIO()
    np.savez(
        archive,
        ends=[bracket.lower, bracket.upper],
        known_level_bounds=bracket.known_level_bounds,
        counts=[[len(vectors.actions) for vectors in by_view] for by_view in bracket.plan],
        values=np.concatenate([vectors.values for vectors in all_vectors]),
        actions=np.concatenate([vectors.actions for vectors in all_vectors]).astype(np.int32),
    )
    return archive.getvalue()


def _read(path: Path) -> Bracket:
    with path.open("rb") as file, np.load(file) as archive:
        intervals, views = archive["counts"].shape
        cuts = archive["counts"].cumsum()[:-1]
        all_vectors = list(map(Vectors, np.split(archive["values"], cuts), np.split(archive["actions"], cuts)))
        plan = [all_vectors[interval * views : (interval + 1) * views] for interval in range(intervals)]
        lower, upper = archive["ends"].tolist()
        return Bracket(lower, upper, plan, archive["known_level_bounds"])
