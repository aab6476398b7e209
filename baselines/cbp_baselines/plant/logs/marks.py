"""Replacements from a column that marks them, or that holds each part's serial number."""

import pandas as pd

from cbp_baselines.plant.logs.cells import listing
from cbp_gym.errors import InputError

_YES = {"1", "1.0", "1,0", "true", "yes", "y", "x", "✓"}
_NO = {"0", "0.0", "0,0", "false", "no", "n"}
_EVENTS = {"replaced", "replacement", "replace", "new", "renewed", "changed", "swapped"}


def marked_replacements(rows: pd.DataFrame, column: str) -> tuple[pd.Series, list[str]]:
    """Whether each row is the first of a new part, by its `mark`; and sentences on how `column` was read."""
    marks = rows["mark"].astype("string").str.casefold()
    values = set(marks.dropna())
    is_yes = marks.isin(_YES)
    # A count of replacements also holds 0 and 1, but stays at 1.
    stays_on = is_yes & is_yes.groupby(rows["life"]).shift(fill_value=False)
    goes_off = ~is_yes & is_yes.groupby(rows["life"]).shift(fill_value=False)
    is_count = stays_on.any() and not goes_off.any()
    guesses = []
    if values <= _YES | _NO and not is_count:
        marked = is_yes
    elif values & _EVENTS:
        marked = marks.isin(_EVENTS)
        guesses.append(f"In the --replacements column, only {listing(sorted(values & _EVENTS))} marks one.")
    elif marks.notna().mean() < 0.5:
        marked = marks.notna() & ~marks.isin(_NO)
        guesses.append(f"In the --replacements column, each entry marks one: {listing(sorted(values - _NO))}.")
    else:
        return _changes_of_part(marks, rows["life"], column), []
    if _falls_follow(marked, rows):
        guesses.append("The --replacements column marks the old part's last row, since the wear falls after it.")
        marked = marked.groupby(rows["life"]).shift(fill_value=False)
    return marked, guesses


def _changes_of_part(serials: pd.Series, life: pd.Series, column: str) -> pd.Series:
    previous = serials.groupby(life).ffill().groupby(life).shift()
    changes = (serials != previous).fillna(False).astype(bool)
    comes_back = changes & pd.DataFrame({"life": life, "serial": serials}).duplicated()
    if comes_back.any():
        raise InputError(
            f"The column {column!r} goes back to {serials[comes_back].iloc[0]!r}, so it is no serial number. "
            "For --replacements, write 1 in the first row of each new part, and leave the others empty."
        )
    return changes


def _falls_follow(marked: pd.Series, rows: pd.DataFrame) -> bool:
    """Whether the wear falls more just after the marked rows than at them."""
    life = rows["life"]
    wear = rows["wear"]
    fall_at = wear.groupby(life).ffill().groupby(life).shift() - wear
    fall_after = wear - wear.groupby(life).bfill().groupby(life).shift(-1)
    return bool(fall_after[marked].clip(lower=0).sum() > 2 * fall_at[marked].clip(lower=0).sum() + _noise(fall_at))


def _noise(falls: pd.Series) -> float:
    """The size of a usual step, which a fall must exceed to count."""
    return float(3 * falls.abs().median()) if falls.notna().any() else 0.0
