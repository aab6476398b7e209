"""Batches of observations or actions of any space: arrays, or dicts and tuples of them, with a line a row."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cbp_gym.arrays import Array

Nested = Any


def apply(function: Callable[..., Any], *batches: Nested) -> Nested:
    """`function` of the matching arrays of `batches`, which all have one structure."""
    first = batches[0]
    if isinstance(first, Mapping):
        return {key: apply(function, *(batch[key] for batch in batches)) for key in first}
    if isinstance(first, tuple):
        return tuple(apply(function, *parts) for parts in zip(*batches, strict=True))
    return function(*batches)


def to_numpy(batch: Nested) -> Nested:
    """A copy in numpy's arrays, from those of torch, JAX or numpy."""
    return apply(_array, batch)


def _array(entries: Any) -> Array:
    if hasattr(entries, "detach"):
        tensor = entries.detach().cpu()
        # numpy has no bfloat16.
        entries = (tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor).numpy()
    return np.array(entries)


def take(batch: Nested, rows: Any) -> Nested:
    """The rows at an index, a slice or a mask. None adds a first axis."""
    return apply(lambda entries: entries[rows], batch)


def join(batches: Sequence[Nested]) -> Nested:
    """The rows of all batches, in turn."""
    return apply(lambda *parts: np.concatenate(parts), *batches)


def where(mask: Array, chosen: Nested, other: Nested) -> Nested:
    """The rows of `chosen` under `mask` (rows,), and those of `other` elsewhere."""
    return apply(lambda ours, theirs: np.where(mask.reshape(-1, *[1] * (ours.ndim - 1)), ours, theirs), chosen, other)


def arrays(batch: Nested) -> list[Array]:
    found: list[Array] = []
    apply(found.append, batch)
    return found


def count_rows(batch: Nested) -> int:
    return len(arrays(batch)[0])


def differences(batch: Nested, other: Nested) -> Array:
    """The absolute differences of all entries, in one flat array."""
    gaps = apply(lambda ours, theirs: np.abs(np.subtract(ours, theirs, dtype=float)).ravel(), batch, other)
    return np.concatenate(arrays(gaps))
