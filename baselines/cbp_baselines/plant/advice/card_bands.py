"""Shrink a policy to a table that fits a card. A cell takes the lowest rate that it covers, so it errs on slow."""

from dataclasses import dataclass

import numpy as np

from cbp_gym.arrays import Array

_MOST_TO_MERGE = 400  # More lines than this are first merged evenly.


@dataclass(frozen=True, eq=False)
class Bands:
    """A coarser table of rates.

    Attributes:
        rows: The first line of the policy in each row, shape (rows,).
        columns: The first column of the policy in each column, shape (columns,).
        rates: Shape (rows, columns).
    """

    rows: Array
    columns: Array
    rates: Array


def bands_of(rates: Array, most_rows: int, most_columns: int, negligible: float) -> Bands:
    """`rates` has shape (levels, times). Neighbours that differ by no more than `negligible` are always merged."""
    columns = _band_starts(rates.T, most_columns, negligible)
    by_column = np.minimum.reduceat(rates, columns, axis=1)
    rows = _band_starts(by_column, most_rows, negligible)
    return Bands(rows, columns, np.minimum.reduceat(by_column, rows))


def _band_starts(lines: Array, most: int, negligible: float) -> Array:
    """Merge the two neighbours that give up the least rate, until few enough remain and all differ."""
    starts = np.unique(np.linspace(0, len(lines), _MOST_TO_MERGE, endpoint=False).astype(int))
    lowest = np.minimum.reduceat(lines, starts)
    highest = np.maximum.reduceat(lines, starts)
    while starts.size > 1:
        sizes = np.diff(starts, append=len(lines))
        merged_lowest = np.minimum(lowest[:-1], lowest[1:])
        merged_highest = np.maximum(highest[:-1], highest[1:])
        spreads = merged_highest - merged_lowest
        is_alike = spreads.max(axis=1) <= negligible
        if starts.size <= most and not is_alike.any():
            break
        losses = (sizes[:-1] + sizes[1:]) * (spreads**2).sum(axis=1)
        pair = int(is_alike.argmax() if is_alike.any() else losses.argmin())
        lowest[pair] = merged_lowest[pair]
        highest[pair] = merged_highest[pair]
        starts, lowest, highest = (np.delete(each, pair + 1, axis=0) for each in (starts, lowest, highest))
    return np.asarray(starts)
