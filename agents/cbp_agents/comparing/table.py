"""Scores as text, for the terminal and the report alike."""

import math
from collections.abc import Mapping, Sequence

from cbp_agents.comparing.benchmark import Entry, is_model_based
from cbp_baselines import FixedRatePolicy, Score, ThresholdPolicy, evaluate
from cbp_baselines.optimum import optimum_or_bound
from cbp_baselines.report.notes import bracket_notes
from cbp_baselines.theory import theory_of
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.model.problem import Problem

_NOTABLE_STEPPING_COST = 0.01  # of the optimum
WHAT_MODEL_BASED_IS_GIVEN = (
    "The model-based learner is given the form of the model, and learns every number in it from the env's steps. "
    "A model-free learner is given no such form."
)


def shown(value: float | None, form: str, unit: str = "") -> str:
    return "–" if value is None or math.isnan(value) else f"{value:{form}}{unit}"


def optimum_sentence(problem: Problem) -> str:
    best = optimum_or_bound(problem)
    if best.is_bound:
        return f"No policy earns more than the bound of {best.value:.6g}. A gap to a bound overstates the true gap."
    name = theory_of(problem).optimum_name(problem)
    sentence = f"The {name} is {best.value:.8g} ± {best.error:.2g}."
    if not best.multiplier:
        return " ".join([sentence, *bracket_notes(best)])
    return f"{sentence} Gap and skill charge {best.multiplier:.4g} for each unit of probability over that cap."


def stepping_is_costly(optimum: float, attainable: float | None) -> bool:
    """Whether deciding only at the env's steps loses over 1% of the optimum. False if `attainable` is None or NaN."""
    return attainable is not None and optimum - attainable > _NOTABLE_STEPPING_COST * abs(optimum)


def stepping_sentence(optimum: float, attainable: float) -> str:
    cost = optimum - attainable
    share = f" ({100 * cost / abs(optimum):.3g}% of the optimum)" if optimum else ""
    return (
        f"Stepping costs {cost:.4g}{share}: a policy that decides only at this env's steps can attain "
        f"{attainable:.6g}. The gap to attainable is the policy's own loss."
    )


def stepping_notes(entries: Sequence[Entry]) -> list[str]:
    """A sentence if stepping is costly, and otherwise none. The entries share one env, so any score tells."""
    for entry in entries:
        score = entry.score
        if score and score.attainable is not None and stepping_is_costly(score.optimum, score.attainable):
            return [stepping_sentence(score.optimum, score.attainable)]
    return []


def threshold_notes(envs: Mapping[str, EnvLike]) -> list[str]:
    """For a table of learners alone: what the simple rules earn on each of these plain envs that has two, by name."""
    notes = []
    for name, env in envs.items():
        references = theory_of(problem_of(env)).references
        if ThresholdPolicy.name in references:
            fixed, threshold = (evaluate(policy(env), env) for policy in (FixedRatePolicy, ThresholdPolicy))
            notes.append(
                f"{name}: The fixed rate's gap is {shown(fixed.gap, '.1f', '%')}. The threshold rule's is "
                f"{shown(threshold.gap, '.1f', '%')}, which is a skill of {shown(threshold.skill, 'z.3f')}."
            )
            notes += [f"{name}: {note}" for note in bracket_notes(optimum_or_bound(problem_of(env)))]
    return notes


def _is_sampled(score: Score) -> bool:
    return score.method != "exact"


def score_table(entries: Sequence[Entry]) -> list[list[str]]:
    """A header and a row an entry. Columns that no entry fills are left out."""
    scores = [entry.score for entry in entries if entry.score]
    to_bound = " to bound" if any(score.optimum_is_bound for score in scores) else ""
    rows = [_cells(entry, to_bound) for entry in entries]
    # The fullest row sets the order of the columns.
    header = list(dict.fromkeys(column for row in sorted(rows, key=len, reverse=True) for column in row))
    return [header, *([row.get(column, "") for column in header] for row in rows)]


def _cells(entry: Entry, to_bound: str) -> dict[str, str]:
    """One entry's text, by column."""
    cells = {"policy": entry.label}
    score = entry.score
    if score is None:
        cells[f"gap{to_bound}"] = "failed"
    else:
        cells[f"gap{to_bound}"] = shown(score.gap, "z.3f", "%")
        if stepping_is_costly(score.optimum, score.attainable):
            cells["gap to attainable"] = shown(score.attainable_gap, "z.3f", "%")
        if score.oracle_gap is not None:
            cells["regret to Oracle"] = shown(score.oracle_gap, "z.2f", "%")
        cells[f"skill{to_bound}"] = shown(score.skill, "z.3f")
        cells["profit"] = f"{score.value:.6g}"
        cells["error"] = f"{score.error:.0e}*" if _is_sampled(score) else f"{score.error:.0e}"
        risk_form = ".1f" if score.feasible is None else ".4g"  # A cap may be small, and a risk just over it.
        cells["failure risk"] = shown(100 * score.failure_probability, risk_form, "%")
        if score.feasible is not None:
            cells["feasible"] = "yes" if score.feasible else "no"
    if "cpu_seconds" in entry.training:
        cells["CPU"] = f"{entry.training['cpu_seconds']:.0f} s"
    return cells


def table_notes(entries: Sequence[Entry]) -> list[str]:
    notes = [f"{entry.label} failed: {entry.failure}" for entry in entries if entry.failure]
    labels_by_notice: dict[str, list[str]] = {}
    for entry in entries:
        for notice in entry.notices:
            labels_by_notice.setdefault(notice, []).append(entry.label)
    return notes + [f"{'; '.join(labels)}: {notice}" for notice, labels in labels_by_notice.items()]


def table_legend(entries: Sequence[Entry]) -> str:
    if any(entry.score and _is_sampled(entry.score) for entry in entries):
        legend = "* marks the standard error of a score from sampled episodes. The other scores are exact."
    else:
        legend = "All scores are exact."
    if any(is_model_based(entry.policy) for entry in entries):
        legend += f" {WHAT_MODEL_BASED_IS_GIVEN}"
    return legend
