"""A comparison as text tables, and as an HTML page."""

import math
from collections.abc import Sequence

from cbp_agents.comparing.comparison import Comparison
from cbp_agents.comparing.figures import Figures
from cbp_agents.comparing.table import shown, stepping_sentence
from cbp_baselines.report import plots
from cbp_baselines.report.pages import Section, render_page


def summary_legend(result: Comparison) -> str:
    sentences = [
        "Skill is 0 for the best fixed rate and 1 for the optimum.",
        "A run that breaks a cap on risk counts with a skill of at most 0.",
        "The interval comes from resampling the seeds within each id.",
    ]
    if len(result.learners) > 1:
        sentences.append('"Beats" is the probability that a run does better than one of that learner on the same id.')
    return " ".join(sentences)


def summary_table(result: Comparison) -> list[list[str]]:
    beats = [f"beats {learner}" for learner in result.learners] if len(result.learners) > 1 else []
    table = [["learner", "runs", "interquartile mean of skill", "95% interval", *beats]]
    for learner, line in result.summary().iterrows():
        interval = _span(line["low"], line["high"], "z.3f")
        probabilities = [shown(line[column], ".2f") for column in beats]
        table.append(
            [learner, f"{line['runs']:.0f}", shown(line["interquartile_mean"], "z.3f"), interval, *probabilities]
        )
    return table


def _figures(result: Comparison) -> Figures:
    return Figures(result.runs, result.counted_runs, result.steps)


def gap_table(result: Comparison) -> list[list[str]]:
    """A row for each id and learner, from the runs that count."""
    figures = _figures(result)
    with_attainable = any(figures.of_env(env_id).costly_attainable is not None for env_id in result.ids)
    attainable_header = ["gap to attainable"] * with_attainable
    table = [["id", "learner", "runs", "median gap", "range", *attainable_header, "median skill", "CPU", ""]]
    for env_id in result.ids:
        for learner in result.learners:
            runs = figures.counted(env_id, learner)
            cells = [
                shown(runs["gap"].median(), "z.3f", "%"),
                _span(runs["gap"].min(), runs["gap"].max(), "z.3f"),
                *[shown(runs["attainable_gap"].dropna().median(), "z.3f", "%")] * with_attainable,
                shown(runs["skill"].median(), "z.3f"),
                shown(runs["cpu_seconds"].median(), ".0f", " s"),
            ]
            marks = ["shipped"] * bool(runs["shipped"].any()) + [mark.label for mark in figures.marks(env_id, learner)]
            table.append([env_id, learner, str(len(runs)), *cells, ", ".join(marks)])
    return table


def env_notes(result: Comparison) -> list[str]:
    """The budget and the seeds; and each id's optimum, its fixed rate, and any notable cost of stepping."""
    figures = _figures(result)
    notes = [figures.budget_sentence]
    for env_id in result.ids:
        env = figures.of_env(env_id)
        if math.isnan(env.optimum):  # No run was scored.
            continue
        optimum = "bound on the optimum" if env.is_bound else "optimum"
        fixed_gap = shown(env.fixed_rate_gap, ".2f", "%")
        notes.append(f"{env_id}: The {optimum} is {shown(env.optimum, '.5g')}, and the fixed rate's gap {fixed_gap}.")
        if env.costly_attainable is not None:
            notes.append(f"{env_id}: {stepping_sentence(env.optimum, env.costly_attainable)}")
    return notes


def _span(low: float, high: float, form: str) -> str:
    return f"{low:{form}} to {high:{form}}" if low <= high else "–"


def render_comparison(result: Comparison, steps: int, remarks: Sequence[str], gap_notes: Sequence[str] = ()) -> str:
    """The whole page, which needs no network."""
    learned = result.counted_runs[~result.counted_runs["reference"]]
    curves = result.curves.merge(learned[["learner", "id", "seed"]]).dropna(subset="gap")
    figures = {}
    for env_id, of_id in curves.groupby("id", sort=False):
        by_learner = {
            learner: [
                run[["steps", "gap"]].to_numpy(float) for _, run in of_id[of_id["learner"] == learner].groupby("seed")
            ]
            for learner in result.learners
        }
        figures[f"The gap over training on {env_id}"] = plots.learning_curves_figure(by_learner, env_id)
    curve_text = "Each line is the median over the seeds, and its band their range. The axis stops at 0.001%."
    gap_text = "Gap is the profit lost, in per cent of the optimum. Shipped runs were timed on another computer."
    sections = [
        Section("Summary", [summary_legend(result)], summary_table(result), warnings=remarks),
        Section("Gaps", [gap_text, *env_notes(result), *gap_notes], gap_table(result)),
        Section("The true gap over training", [curve_text], figures=figures),
    ]
    lead = f"Each run had a budget of {steps:,} steps, and is scored by its last policy."
    return render_page("Comparison of learners", lead, sections)
