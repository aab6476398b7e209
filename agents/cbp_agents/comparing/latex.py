"""A comparison as a LaTeX table. All names stay text."""

import math

import pandas as pd

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_MISSING = "--"
_NOTES = {
    r"\ast": "Some runs failed or passed the budget, and are left out.",
    r"\dagger": "Against an upper bound on the optimum.",
    r"\ddagger": "Some runs break the cap on risk.",
}


def escape(text: str) -> str:
    printable = (character if character.isprintable() else " " for character in text)
    return "".join(_ESCAPES.get(character, character) for character in printable).replace("--", "-{}-{}")


def latex_table(runs: pd.DataFrame, counted_runs: pd.DataFrame, summary: pd.DataFrame) -> str:
    """The arguments are a `Comparison`'s."""
    learners = list(summary.index)
    used_marks: set[str] = set()

    def marked(text: str, marks: list[str]) -> str:
        used_marks.update(marks)
        return f"{text}$^{{{''.join(marks)}}}$" if marks else text

    def gap_cell(env_id: str, learner: str) -> str:
        own, counted = (each[(each["id"] == env_id) & (each["learner"] == learner)] for each in (runs, counted_runs))
        applies = (
            len(counted) < len(own),
            counted["optimum_is_bound"].eq(True).any(),
            counted["feasible"].eq(False).any(),
        )
        gaps = counted["gap"].astype(float)
        marks = [mark for mark, is_so in zip(_NOTES, applies, strict=True) if is_so]
        return marked(_with_range(gaps.median(), gaps.min(), gaps.max(), digits=2), marks)

    def skill_cell(learner: str) -> str:
        line = summary.loc[learner]
        is_whole = line["runs"] == (runs["learner"] == learner).sum()
        text = _with_range(line["interquartile_mean"], line["low"], line["high"], digits=3)
        return marked(text, [] if is_whole else [r"\ast"])

    lines = [
        rf"\begin{{tabular}}{{l{'r' * len(learners)}}}",
        r"\toprule",
        _row([r"Gap (\%): median [range]", *map(escape, learners)]),
        r"\midrule",
        *(_row([escape(each), *(gap_cell(each, learner) for learner in learners)]) for each in runs["id"].unique()),
        r"\midrule",
        _row([r"Skill: IQM [95\% interval]", *map(skill_cell, learners)]),
        r"\bottomrule",
    ]
    for mark, note in _NOTES.items():
        if mark in used_marks:
            lines.append(_row([rf"\multicolumn{{{len(learners) + 1}}}{{l}}{{\footnotesize $^{{{mark}}}$ {note}}}"]))
    return "\n".join([*lines, r"\end{tabular}", ""])


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _with_range(middle: float, low: float, high: float, digits: int) -> str:
    if math.isnan(middle):
        return _MISSING
    if math.isnan(low):
        return f"${middle:z.{digits}f}$"
    return f"${middle:z.{digits}f}$ $[{low:z.{digits}f}, {high:z.{digits}f}]$"
