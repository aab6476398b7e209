"""The arguments and flags that commands share."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from cbp_gym.model.scenario import Scenario

Env = Annotated[str, Argument(metavar="ENV", help="An id such as CBP-v0, module:id, or a scenario file.")]
POLICY_FORMS = "a reference policy's name, a shipped agent's learner, a saved agent, an SB3 .zip, or module:function"
Policy = Annotated[str, Argument(metavar="POLICY", help=f"The policy: {POLICY_FORMS}.")]
Policies = Annotated[list[str] | None, Option("--policy", help=f"Add a row for {POLICY_FORMS}. Repeatable.")]
Normalisers = Annotated[
    list[Path] | None,
    Option(
        "--vec-normalize",
        metavar="FILE",
        help="The saved VecNormalize that a .zip was trained in. Give one for each such .zip, in their order.",
    ),
]
Settings = Annotated[list[str] | None, Option("--set", metavar="KEY=JSON", help="Override an argument. Repeatable.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Out = Annotated[Path | None, Option("--out", help="The folder for files. By default one under runs/.")]
Seed = Annotated[int, Option("--seed", min=0, max=2**31, help="The seed.")]
Steps = Annotated[int | None, Option("--steps", min=1, help="Training steps, in place of the tuned number.")]
Jobs = Annotated[int, Option("--jobs", help="The number of processes, or -1 for one a core.")]
Scheduler = Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")]

_WORD_ARGUMENTS = ("contexts",)  # Their values need no quotes.
_PYTHON_TO_JSON = {"True": "true", "False": "false", "None": "null", "none": "null"}


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    """The arguments that `--set KEY=JSON` flags give. Python's True, False and None are understood too."""
    from cbp_gym.errors import InputError

    arguments = {}
    for setting in settings or []:
        key, _, value = setting.partition("=")
        is_bare_word = key.strip() in _WORD_ARGUMENTS and value.isalpha()
        as_json = json.dumps(value) if is_bare_word else _PYTHON_TO_JSON.get(value, value)
        try:
            arguments[key.strip()] = json.loads(as_json)
        except (ValueError, RecursionError):
            raise InputError(
                f"--set {setting:.80} is not key=value with the value in JSON. Write --set base_rate=4, "
                """or with quotes --set 'wear={"power": 2}'."""
            ) from None
    return arguments


def open_env(env: str, settings: list[str] | None) -> "Scenario":
    """The scenario of an id or a file, with the `--set` flags applied."""
    from cbp_gym.envs.unwrapping import open_plain_scenario

    if ":" in env and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # For the module of module:id.
    scenario = open_plain_scenario(env).with_arguments(parse_settings(settings))
    scenario.problem  # noqa: B018 (refuses a bad argument before any work)
    return scenario
