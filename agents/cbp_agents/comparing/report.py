"""The benchmark's HTML report."""

import json
import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cbp_agents.comparing.benchmark import Benchmark, Entry
from cbp_agents.comparing.table import error_legend, optimum_sentence, score_table, table_notes
from cbp_baselines import regret_map
from cbp_baselines.report import plots
from cbp_baselines.report.pages import Section, render_page
from cbp_baselines.report.policy_grid import policy_grid, slice_caption
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.episodes import sample_episodes
from cbp_baselines.scoring.matching import match
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.variants.fleet import Fleet
from cbp_gym.variants.unknown_rate import UnknownRate

_SAMPLED = 10
_PATHS = [2, 6, 8]  # By rank of the base rate among the sampled episodes, to show slow, usual and fast wear.


@dataclass(frozen=True)
class _Shown:
    entry: Entry
    adapted: AdaptedPolicy
    is_memoryless: bool


def _shown(benchmark: Benchmark) -> list[_Shown]:
    """The best reference that a learner could match, then each learner's first seed and the users' policies."""
    working = [entry for entry in benchmark.entries if entry.score]
    references = {entry.name: entry for entry in working if entry.kind == "reference"}
    best = next(
        references[name] for name in ("optimal", "price", "certainty-equivalent", "fixed-rate") if name in references
    )
    others: dict[str, Entry] = {}
    for entry in working:
        if entry.kind != "reference":
            others.setdefault(entry.name, entry)
    entries = [best, *(others.values() or [references["fixed-rate"]])]
    adapted_policies = [match(entry.policy, unwrap(benchmark.scenario)) for entry in entries]
    return [
        _Shown(entry, adapted, _attempt(entry, adapted.is_memoryless) is True)
        for entry, adapted in zip(entries, adapted_policies, strict=True)
    ]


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


def _policies(benchmark: Benchmark, shown: list[_Shown]) -> Iterator[Section]:
    problem, figures = benchmark.scenario.problem, {}
    for each in shown:
        grid = each.is_memoryless and _attempt(
            each.entry, partial(policy_grid, each.adapted.problem, each.adapted.rates)
        )
        if grid:
            figures[f"The rates of {each.entry.label}"] = plots.policy_figure({_short(each.entry): grid})
    text = "The rate at each wear level and time. Policies may differ at no cost where an episode seldom comes."
    if figures:
        yield Section("Policies", [f"{text} {slice_caption(problem)}"], figures=figures)


def _regret(benchmark: Benchmark, shown: list[_Shown]) -> Iterator[Section]:
    problem, figures = benchmark.scenario.problem, {}
    if isinstance(problem, Fleet) or "base_rate" in problem.observation_names:
        return
    for each in shown[1:]:
        if found := _attempt(each.entry, partial(regret_map, each.entry.policy, benchmark.scenario)):
            figures[f"Where {each.entry.label} loses profit"] = plots.regret_figure(_short(each.entry), found)
    text = "The cells of a map sum to the policy's regret. Red cells are run too fast, and blue ones too slowly."
    if figures:
        yield Section("Where the profit is lost", [text], figures=figures)


def _training(benchmark: Benchmark) -> Iterator[Section]:
    entries, machines = benchmark.entries, benchmark.scenario.problem.machines
    trained = [entry for entry in entries if entry.curve and math.isfinite(entry.curve[-1][1])]
    if not trained:
        return
    smaller = min(entry.training["machines_in_training"] for entry in trained) < machines
    floors = {
        e.name: e.score.gap for e in entries if e.score and e.name in ("fixed-rate", "certainty-equivalent", "optimal")
    }
    label = "gap to bound (%)" if any(entry.score and entry.score.optimum_is_bound for entry in trained) else "gap (%)"
    figures = {}
    for name in dict.fromkeys(entry.name for entry in trained):
        curves = {entry.label: entry.curve for entry in trained if entry.name == name}
        figure = plots.training_figure(
            curves, {} if smaller else floors, "gap on the smaller fleet (%)" if smaller else label
        )
        figures[f"The gap of {name} over training"] = figure
    text = "The table reports the last policy, never the best along the way. The axis stops at 0.001%."
    yield Section("The gap over training", [text], figures=figures)


def _paths(benchmark: Benchmark, shown: list[_Shown]) -> Iterator[Section]:
    problem = benchmark.scenario.problem
    text = "Every policy meets the same luck: a machine takes each shock after the same accumulated intensity."
    count = 1 if isinstance(problem, Fleet) else _SAMPLED
    samples = {
        _short(each.entry): _attempt(each.entry, partial(sample_episodes, each.adapted, count, 0)) for each in shown
    }
    paths = {name: sample[0] for name, sample in samples.items() if sample}
    if isinstance(problem, Fleet):
        figures = {f"An episode of {name}": plots.paths_figure(problem, {name: paths[name][0]}, name) for name in paths}
        yield Section("Sample paths", [text], figures=figures)
        return
    reference, (episodes, base_rates) = next(iter(samples.items()))
    rows = {f"Episode {n}": row for n, row in enumerate(np.argsort(base_rates, kind="stable")[_PATHS], 1)}
    figures = {
        f"{title}, under each policy": plots.paths_figure(problem, {name: paths[name][row] for name in paths}, title)
        for title, row in rows.items()
    }
    yield Section("Sample paths", [text], figures=figures)
    if isinstance(problem, UnknownRate):
        figures = {
            f"{title}: the posterior": plots.posterior_figure(problem, episodes[row], base_rates[row], title)
            for title, row in rows.items()
        }
        text = f"The posterior along those episodes, under the {reference} policy."
        yield Section("Learning the base rate", [text], figures=figures)


def render_report(benchmark: Benchmark) -> str:
    scenario, entries = benchmark.scenario, benchmark.entries
    legend = (
        "Gap is the profit lost, in per cent of the optimum. Skill is 0 for the best fixed rate and 1 for the "
        "optimum. The optimal policy loses a little because it holds its rate between decision times."
    )
    scores = Section(
        "Scores",
        [f"{legend} {error_legend(entries)}"],
        score_table(entries),
        warnings=[*benchmark.notices, *table_notes(entries)],
    )
    shown = _shown(benchmark)
    sections = [
        scores,
        *_policies(benchmark, shown),
        *_regret(benchmark, shown),
        *_training(benchmark),
        *_paths(benchmark, shown),
    ]
    arguments = [
        [name, textwrap.shorten(json.dumps(value), 70, placeholder=" …")]
        for name, value in scenario.problem.to_arguments().items()
    ]
    units = [[f"unit of {name}", unit] for name, unit in scenario.units.items()]
    sections.append(Section("The problem", table=[["argument", "value"], *arguments, *units]))
    return render_page(f"Benchmark on {scenario.id}", optimum_sentence(scenario.problem), sections)
