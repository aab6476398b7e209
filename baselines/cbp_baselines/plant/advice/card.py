"""`operator_card`: the policy on one printable page, in readings and rates."""

from datetime import date

from cbp_baselines.plant.advice import card_text
from cbp_baselines.plant.advice.card_table import STOP, card_table
from cbp_baselines.plant.advice.operator_policy import operator_schedule
from cbp_baselines.plant.advice.situation import Situation
from cbp_baselines.report.templates import render_template
from cbp_gym.envs.unwrapping import EnvLike, unwrap
from cbp_gym.errors import InputError


def operator_card(
    env: EnvLike, *, time_left: float | None = None, inspect_every: float | None = None, title: str = ""
) -> str:
    """Put the optimal policy for one machine on a page for its operator.

    Args:
        env: As for `advise`, but no fleet.
        time_left: The time to the maintenance at one of the readings. By default, the horizon.
        inspect_every: As for `advise`.
        title: The machine's name, for the heading.

    Returns:
        Self-contained HTML that prints on one page: a sentence where that says the whole policy, and otherwise a
        table of rates by reading and time left. Each rate is the lowest that is optimal anywhere in its cell.

    Raises:
        InputError: The scenario is a fleet, or is beyond the solver.

    Example:
        >>> "Run at 1, and stop at a reading of 9 or more." in operator_card("CBP-BangBang-v0")
        True
    """
    if time_left is None:
        time_left = unwrap(env).problem.horizon
    return render_card(Situation.of(env, time_left, inspect_every), title)


def render_card(situation: Situation, title: str) -> str:
    problem = situation.problem
    if problem.machine_shape:
        raise InputError("A fleet's rates depend on the wear of all its machines, which one page cannot hold.")
    scenario = situation.scenario
    schedule = operator_schedule(situation)
    table = card_table(scenario, schedule)
    return render_template(
        "card.html",
        title=card_text.shortened(title),
        distrust=card_text.distrust(situation),
        routine=card_text.routine(situation),
        sentence=table.sentence,
        reading_name=card_text.reading_name(scenario),
        time_unit=card_text.unit_of(scenario, "time"),
        times=table.times,
        rows=zip(table.readings, table.cells, strict=True),
        stop=STOP,
        caution=card_text.caution(problem.prior) if problem.prior else None,
        notes=card_text.notes(scenario, schedule, has_table=table.sentence is None),
        warnings=card_text.warnings(situation, table),
        today=date.today().isoformat(),
    )
