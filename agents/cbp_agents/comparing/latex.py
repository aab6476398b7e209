"""A comparison as a LaTeX table. All names stay text."""

import math
import textwrap

import numpy as np
import pandas as pd

from cbp_agents.comparing.figures import Figures, Mark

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
_SYMBOLS = {
    Mark.LEFT_OUT: r"\ast",
    Mark.BOUND: r"\dagger",
    Mark.BROKEN_CAP: r"\ddagger",
    Mark.SIMULATED: r"\mathsection",
    Mark.MODEL_BASED: r"\circ",
}
_STEPPING_SYMBOL = r"\mathparagraph"
_NOTE_WIDTH = 90  # characters. A longer note would widen the table.


def escape(text: str) -> str:
    printable = (character if character.isprintable() else " " for character in text)
    return "".join(_ESCAPES.get(character, character) for character in printable).replace("--", "-{}-{}")


def latex_table(figures: Figures, summary: pd.DataFrame) -> str:
    learners = list(summary.index)
    used_marks: set[Mark] = set()
    stepping_notes = []

    def marked(text: str, marks: list[Mark]) -> str:
        used_marks.update(marks)
        return _with_symbols(text, [_SYMBOLS[mark] for mark in marks])

    def env_cells(env_id: str) -> list[str]:
        env = figures.of_env(env_id)
        optimum = _MISSING if math.isnan(env.optimum) else f"${_decimal(env.optimum)}$"
        name = escape(env_id)
        if env.costly_attainable is not None:
            cost = (env.optimum - env.costly_attainable) / (abs(env.optimum) or math.nan)
            stepping_notes.append(
                f"On {env_id}, deciding only at the env's steps costs {cost:.2%}, which is in every gap."
            )
            name = _with_symbols(name, [_STEPPING_SYMBOL])
        fixed = _with_range(env.fixed_rate_gap, math.nan, math.nan, digits=2)
        return [name, marked(optimum, [Mark.BOUND] if env.is_bound else []), fixed]

    def gap_cell(env_id: str, learner: str) -> str:
        gaps = figures.counted(env_id, learner)["gap"].astype(float)
        return marked(_with_range(gaps.median(), gaps.min(), gaps.max(), digits=2), figures.marks(env_id, learner))

    def skill_cell(learner: str) -> str:
        line = summary.loc[learner]
        marks = {mark for env_id in figures.ids for mark in figures.marks(env_id, learner)}
        text = _with_range(line["interquartile_mean"], line["low"], line["high"], digits=3)
        return marked(text, [mark for mark in (Mark.LEFT_OUT, Mark.BROKEN_CAP, Mark.MODEL_BASED) if mark in marks])

    lines = [
        rf"\begin{{tabular}}{{l{'r' * (len(learners) + 2)}}}",
        r"\toprule",
        _row([r"Gap (\%): median [range]", "Optimum", "Fixed rate", *map(escape, learners)]),
        r"\midrule",
        *(_row([*env_cells(each), *(gap_cell(each, learner) for learner in learners)]) for each in figures.ids),
        r"\midrule",
        _row([r"Skill: IQM [95\% interval]", "$1$", "$0$", *map(skill_cell, learners)]),
        r"\bottomrule",
    ]
    notes = [
        ("", f"{figures.budget_sentence} The optimum is a profit."),
        *((_SYMBOLS[mark], mark.sentence) for mark in Mark if mark in used_marks),
        *((_STEPPING_SYMBOL, note) for note in stepping_notes),
    ]
    for symbol, note in notes:
        for place, line in enumerate(textwrap.wrap(note, _NOTE_WIDTH)):
            lead = f"$^{{{symbol}}}$ " if symbol and not place else ""
            lines.append(_row([rf"\multicolumn{{{len(learners) + 3}}}{{l}}{{\footnotesize {lead}{escape(line)}}}"]))
    return "\n".join([*lines, r"\end{tabular}", ""])


def _with_symbols(text: str, symbols: list[str]) -> str:
    return f"{text}$^{{{''.join(symbols)}}}$" if symbols else text


def _decimal(number: float) -> str:
    """With five significant digits, and no exponent."""
    return str(np.format_float_positional(number, precision=5, fractional=False, trim="-"))


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _with_range(middle: float, low: float, high: float, digits: int) -> str:
    if math.isnan(middle):
        return _MISSING
    if math.isnan(low):
        return f"${middle:z.{digits}f}$"
    return f"${middle:z.{digits}f}$ $[{low:z.{digits}f}, {high:z.{digits}f}]$"
