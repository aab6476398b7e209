"""The benchmark's HTML report."""

import json
import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cbp_agents.comparing.benchmark import Benchmark, Entry
from cbp_agents.comparing.table import optimum_sentence, score_table, stepping_notes, table_legend, table_notes
from cbp_baselines import regret_map
from cbp_baselines.report import plots
from cbp_baselines.report.beliefs import belief_paths, beliefs_figure
from cbp_baselines.report.pages import Section, render_page
from cbp_baselines.report.policy_grid import policy_grid
from cbp_baselines.report.risk_front import risk_front
from cbp_baselines.report.state_maps import map_policy, maps_figure
from cbp_baselines.scoring.methods import is_rule_of_state
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.episodes import sample_episodes
from cbp_baselines.scoring.policy.matching import match
from cbp_baselines.scoring.regret import why_no_regret_map
from cbp_baselines.theory import theory_of
from cbp_gym.declared.problem import DeclaredProblem
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.maintenance.noisy import NoisyMachine
from cbp_gym.model.problem import Problem

# The references that a learner could match, best first. The Oracle sees more than any learner.
_MATCHABLE = ("optimal", "price", "certainty-equivalent", "threshold", "fixed-rate")
_FLOORS = ("fixed-rate", "certainty-equivalent", "threshold", "optimal")
_COMMON_DRAWS = (
    "All policies use common random numbers: a machine takes each shock after the same accumulated intensity."
)
_SAMPLED = 10
_BELIEF_EPISODES = 3
_PATHS = [2, 6, 8]  # By rank of the base rate among the sampled episodes, to show slow, usual and fast wear.


@dataclass(frozen=True)
class _Shown:
    entry: Entry
    adapted: AdaptedPolicy
    is_memoryless: bool


def _shown(benchmark: Benchmark) -> list[_Shown]:
    """The best reference that a learner could match, then each learner's first seed and the users' policies."""
    references: dict[str, Entry] = {}
    others: dict[str, Entry] = {}
    for entry in benchmark.entries:
        if entry.score:
            (references if entry.kind == "reference" else others).setdefault(entry.name, entry)
    matchable = [references[name] for name in _MATCHABLE if name in references] or list(references.values())
    # With nothing else to show, the best reference is set beside the weakest.
    entries = matchable[:1] + (list(others.values()) or matchable[-1:])
    shown = []
    for entry in entries:
        adapted = match(entry.policy, unwrap(benchmark.scenario))
        is_memoryless = _attempt(entry, partial(is_rule_of_state, adapted)) is True
        shown.append(_Shown(entry, adapted, is_memoryless))
    return shown


def _attempt(entry: Entry, compute: Callable[[], Any]) -> Any:
    """A user's policy may fail in states that its score never reached. Only that figure is then left out."""
    try:
        return compute()
    except Exception:
        if entry.kind != "user":
            raise
        return None


def _short(entry: Entry) -> str:
    return entry.label if len(entry.label) <= 26 else f"…{entry.label[-25:]}"


def _risk(benchmark: Benchmark) -> Iterator[Section]:
    problem = benchmark.scenario.problem
    if problem.max_failure_probability is None:
        return
    scores = {_short(entry): entry.score for entry in benchmark.entries if entry.score}
    points = {name: (score.failure_probability, score.value) for name, score in scores.items()}
    front = risk_front(problem, max((risk for risk, _ in points.values()), default=0.0))
    text = "The line is the most that any policy can earn at each risk. A policy in the shade breaks the cap."
    figures = {"Each policy's profit and risk": plots.risk_figure(front, points)}
    yield Section("Profit against risk", [text], figures=figures)


def _policy_figure(adapted: AdaptedPolicy, name: str) -> Figure:
    problem = adapted.problem
    if isinstance(problem, DeclaredProblem):
        return maps_figure(problem, name, map_policy(problem, adapted))
    return plots.policy_figure({name: policy_grid(problem, adapted.rates)})


def _policies(benchmark: Benchmark, shown: list[_Shown]) -> Iterator[Section]:
    figures = {}
    for each in shown:
        if not each.is_memoryless:
            continue
        figure = _attempt(each.entry, partial(_policy_figure, each.adapted, _short(each.entry)))
        if figure:
            figures[f"The rates of {each.entry.label}"] = figure
    text = "The rate in each state and at each time. Policies may differ at no cost where an episode seldom comes."
    if figures:
        yield Section("Policies", [f"{text} {theory_of(benchmark.scenario.problem).map_caption}"], figures=figures)


def _regret(benchmark: Benchmark, shown: list[_Shown]) -> Iterator[Section]:
    if why_no_regret_map(benchmark.scenario.problem):
        return
    figures = {}
    for each in shown[1:]:
        found = _attempt(each.entry, partial(regret_map, each.entry.policy, benchmark.scenario))
        if found:
            figures[f"Where {each.entry.label} loses profit"] = plots.regret_figure(_short(each.entry), found)
    text = "The cells of a map sum to the policy's regret. Red cells are run too fast, and blue ones too slowly."
    if figures:
        yield Section("Where the profit is lost", [text], figures=figures)


def _training(benchmark: Benchmark) -> Iterator[Section]:
    trained = [entry for entry in benchmark.entries if entry.curve and math.isfinite(entry.curve[-1][1])]
    if not trained:
        return
    floors = {entry.name: entry.score.gap for entry in benchmark.entries if entry.score and entry.name in _FLOORS}
    if min(entry.training["machines_in_training"] for entry in trained) < benchmark.scenario.problem.machines:
        label = "gap on the smaller fleet (%)"
        floors = {}  # They are for the whole fleet.
    elif any(entry.score and entry.score.optimum_is_bound for entry in trained):
        label = "gap to bound (%)"
    else:
        label = "gap (%)"
    figures = {}
    for name in dict.fromkeys(entry.name for entry in trained):
        curves = {entry.label: entry.curve for entry in trained if entry.name == name}
        figures[f"The gap of {name} over training"] = plots.training_figure(curves, floors, label)
    text = "The table reports the last policy, never the best along the way. The axis stops at 0.001%."
    yield Section("The gap over training", [text], figures=figures)


def _beliefs(benchmark: Benchmark, shown: list[_Shown]) -> Iterator[Section]:
    problem = benchmark.scenario.problem
    if not isinstance(problem, NoisyMachine):
        return
    figures = {}
    for each in shown:
        paths = _attempt(each.entry, partial(belief_paths, each.adapted, _BELIEF_EPISODES, seed=0))
        if paths:
            figures[f"The belief under {each.entry.label}"] = beliefs_figure(problem, _short(each.entry), paths)
    text = "The shade is the exact probability of each level, given the readings and that policy's actions so far."
    yield Section("Level, readings and belief", [f"{text} {_COMMON_DRAWS}"], figures=figures)


def _paths(benchmark: Benchmark, shown: list[_Shown]) -> Iterator[Section]:
    """A fleet's lines fill a figure, so each policy gets its own. For one machine, the policies share each figure."""
    problem = benchmark.scenario.problem
    count = 1 if plots.has_many_lines(problem) else _SAMPLED
    samples = {}
    for each in shown:
        sample = _attempt(each.entry, partial(sample_episodes, each.adapted, count, seed=0))
        if sample:
            samples[_short(each.entry)] = sample
    if not samples:
        return
    if plots.has_many_lines(problem):
        figures = {
            f"An episode of {name}": plots.paths_figure(problem, {name: episodes[0]}, name)
            for name, (episodes, _) in samples.items()
        }
        yield Section("Sample paths", [_COMMON_DRAWS], figures=figures)
    else:
        yield from _machine_paths(problem, samples)


def _machine_paths(problem: Problem, samples: dict[str, Any]) -> Iterator[Section]:
    """`samples` holds what `sample_episodes` gave for each policy, the reference first."""
    reference, (reference_episodes, base_rates) = next(iter(samples.items()))
    chosen = np.argsort(base_rates, kind="stable")[_PATHS]
    rows = {f"Episode {number}": row for number, row in enumerate(chosen, 1)}
    figures = {}
    for title, row in rows.items():
        by_policy = {name: episodes[row] for name, (episodes, _) in samples.items()}
        figures[f"{title}, under each policy"] = plots.paths_figure(problem, by_policy, title)
    yield Section("Sample paths", [_COMMON_DRAWS], figures=figures)
    if problem.prior:
        figures = {
            f"{title}: the posterior": plots.posterior_figure(problem, reference_episodes[row], base_rates[row], title)
            for title, row in rows.items()
        }
        text = f"The posterior along those episodes, under the {reference} policy."
        yield Section("Learning the base rate", [text], figures=figures)


def render_report(benchmark: Benchmark) -> str:
    """The whole page, which needs no network."""
    scenario = benchmark.scenario
    entries = benchmark.entries
    legend = (
        "Gap is the profit lost, in per cent of the optimum. Skill is 0 for the best fixed rate and 1 for the optimum."
    )
    if scenario.problem.gauge:
        legend += " The optimum is the middle of a proven bracket, and the optimal policy earns at least its lower end."
    else:
        legend += " The optimal policy loses some profit because it holds its rate between decision times."
    scores = Section(
        "Scores",
        [f"{legend} {table_legend(entries)}"],
        score_table(entries),
        warnings=[*benchmark.notices, *stepping_notes(entries), *table_notes(entries)],
    )
    shown = _shown(benchmark)
    sections = [
        scores,
        *_risk(benchmark),
        *_policies(benchmark, shown),
        *_regret(benchmark, shown),
        *_training(benchmark),
        *_beliefs(benchmark, shown),
        *_paths(benchmark, shown),
    ]
    arguments = [
        [name, textwrap.shorten(json.dumps(value), 70, placeholder=" …")]
        for name, value in scenario.problem.to_arguments().items()
    ]
    units = [[f"unit of {name}", unit] for name, unit in scenario.units.items()]
    sections.append(Section("The problem", table=[["argument", "value"], *arguments, *units]))
    return render_page(f"Benchmark on {scenario.id}", optimum_sentence(scenario.problem), sections)
