"""What tables rank by: episodes that are held out from training, where a problem has any."""

from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario


def held_out(scenario: Scenario) -> Scenario:
    """What to score on, after training on `scenario`. For most that is the scenario itself."""
    return scenario.with_arguments(scenario.problem.held_out_arguments)


def held_out_text(problem: Problem) -> str | None:
    """The arguments that scoring changes, as `--set` takes them. None if it changes none."""
    changes = [f"{name}={value}" for name, value in problem.held_out_arguments.items() if value is not None]
    return ", ".join(changes) or None


def held_out_notices(problem: Problem) -> list[str]:
    """A sentence if scores are not on what training played, and otherwise none."""
    text = held_out_text(problem)
    return [f"The optimum and all scores are for {text}, which is held out from training."] if text else []
