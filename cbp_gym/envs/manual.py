"""What `help()` shows of an env: the part that all share, and each argument with its default and meaning."""

import inspect
import textwrap
from collections.abc import Mapping

from cbp_gym.errors import InputError
from cbp_gym.model.arguments import Argument
from cbp_gym.model.problem import Problem

RENDER_MODE = Argument(None, 'With "rgb_array", `render()` draws the episode so far.')

_WIDTH = 112
_LEAST_ROOM = 20
_HOW_IT_PLAYS = """\
Action: A number in [-1, 1] a machine, mapped onto [0, max_rate] and clipped. With `n_rates`, the index of a rate.
Step: The rates hold until the next decision time or, with `react_to_shocks`, the next shock.
Reward: The step's revenue, less the maintenance cost on the last step. The undiscounted return is the profit.
Start: New machines and the whole horizon, unless `reset` has the options `level` or `time_left`.
End: `terminated` at the maintenance, or when a machine on its own fails. Never `truncated`.
"""
_HOW_ORDERS_PLAY = """\
Action: A number in [-1, 1] a machine, mapped onto [0, max_rate]. With a `lead_time`, then one more a machine, which
    orders its maintenance if above 0 at a decision time. With `n_rates`, the indices of rates, and then 0 or 1.
Step: The rates hold until the next decision time or, with `react_to_shocks`, the next shock or jump of the market.
Reward: The step's revenue, less the cost of any renewal, and on the last step of each machine's level.
Start: New machines and the whole horizon, unless `reset` has the options `level`, `wait`, `market` or `time_left`.
End: `terminated` at the horizon, and not at a failure. Never `truncated`.
"""
_CURVES = 'Curves: {"power": p, "scale": a}, {"points": [[rate, value], ...]}, or a function of the rate.'


def add_manual(env_class: type, interface_arguments: Mapping[str, Argument]) -> None:
    """Extend the docstring of an env class that names a variant. `interface_arguments` are not the problem's."""
    variant = vars(env_class).get("variant")
    if variant is None:
        return
    lines = ["Args (an id may set other defaults, which `spec.kwargs` holds):"]
    for name, argument in {**variant.all_arguments(), **interface_arguments}.items():
        head = f"    {name} (default {argument.default!r}): "
        width = max(_WIDTH, len(head) + _LEAST_ROOM)  # A default is never broken, so that it can be copied.
        lines.append(textwrap.fill(argument.meaning, width, initial_indent=head, subsequent_indent=" " * 8))
    own = inspect.cleandoc(env_class.__doc__ or "")
    rules = _HOW_IT_PLAYS if variant.has_levels else _HOW_ORDERS_PLAY
    env_class.__doc__ = "\n\n".join([own, rules + _CURVES, "\n".join(lines)])


def variant_of(env: object) -> type[Problem]:
    variant: type[Problem] | None = getattr(env, "variant", None)
    if variant is None:
        raise InputError(f"{type(env).__name__} names no variant. Set its class attribute `variant` to a Problem.")
    return variant
