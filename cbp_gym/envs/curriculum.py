"""Change an env's arguments while it runs."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import arguments_beyond_id
from cbp_gym.released import Upgradable


class Adjustable(Upgradable):
    """Gives an env `set_arguments`, and makes assigning to `problem` do the same."""

    _problem: Problem

    @property
    def problem(self) -> Problem:
        """The validated arguments. Each episode that begins from now on plays these."""
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        if not hasattr(self, "_problem"):
            self._problem = problem
            return
        _check_change(self._problem, problem)
        self._take_on(problem)
        changes = changed_arguments(self._problem, problem)
        self._problem = problem
        self._record(changes)

    def set_arguments(self, **arguments: Any) -> None:
        """Change some arguments, as for a curriculum. Running episodes end under the old ones.

        Assigning to `problem`, or to an attribute that is named like an argument, does the same.

        Args:
            **arguments: Any of the env's. The others stay as they are.

        Raises:
            InputError: An argument is wrong, or would change the spaces or what an observation means. The env is
                then as it was.

        Example:
            >>> import gymnasium as gym
            >>> from cbp_baselines import solve
            >>> env = gym.make("CBP-v0")
            >>> env.unwrapped.set_arguments(base_rate=4)
            >>> round(solve(env).value, 2)
            7.89
        """
        self.problem = self.problem.with_arguments(arguments)

    def _take_on(self, problem: Problem) -> None:
        """Have each row's next episode play `problem`."""
        raise NotImplementedError

    def _record(self, changes: dict[str, Any]) -> None:
        """Bring the spec and the scenario up to date, since copies and scores are made from them."""
        problem = self._problem
        own = vars(self)  # An interface may have neither.
        if spec := own.get("spec"):
            of_interface = {name: value for name, value in spec.kwargs.items() if name not in problem.all_arguments()}
            own["spec"] = replace(spec, kwargs=of_interface | problem.to_arguments())
        if scenario := own.get("scenario"):
            with_fit_judged = replace(scenario, arguments={}).with_arguments(changes)
            own["scenario"] = replace(with_fit_judged, arguments=arguments_beyond_id(scenario.id, problem))


def changed_arguments(old: Problem, new: Problem) -> dict[str, Any]:
    """What `set_arguments` takes to turn one problem into another of its variant."""
    before = old.to_arguments()
    after = new.to_arguments()
    dropped = {name: default for name, default in new.defaults().items() if name in before and name not in after}
    return dropped | {name: value for name, value in after.items() if before.get(name) != value}


def _check_change(old: Problem, new: Any) -> None:
    if isinstance(new, Problem) and new.hides_level != old.hides_level:
        raise InputError("A running env cannot hide its level or show it: that changes its spaces. Make a new env.")
    if type(new) is not type(old):
        raise InputError(
            "problem must be that of an env of the same kind as this one. To change some arguments, call set_arguments."
        )
    after = _meanings(new)
    for name, before in _meanings(old).items():
        is_close = isinstance(before, float) and math.isclose(before, after.get(name, math.nan), rel_tol=1e-12)
        if before != after.get(name) and not is_close:
            raise InputError(
                f"A running env cannot change {name} from {before!r:.80} to {after.get(name)!r:.80}: that changes its "
                "spaces or what an observation means. Make a new env."
            )


def _meanings(problem: Problem) -> dict[str, Any]:
    meanings = {"n_rates": problem.n_rates, "the number of machines": problem.machines, **problem.observation_meanings}
    if not problem.has_levels:  # Its episodes hold a line for each.
        meanings["the keys of the info"] = problem.layout.info
    return meanings


class _ArgumentAttribute:
    """Reads one argument of an env, and sets it through `set_arguments`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, env: Adjustable | None, owner: type) -> Any:
        if env is None:
            return self
        if self._name in vars(env):
            return vars(env)[self._name]
        arguments = env.problem.to_arguments()
        if self._name in arguments:
            return arguments[self._name]
        if self._name in env.problem.all_arguments():
            return None  # It is not in use, as a cost is beside a list of costs.
        raise AttributeError(f"{type(env).__name__!r} object has no attribute {self._name!r}")

    def __set__(self, env: Adjustable, value: Any) -> None:
        """A user's subclass may have a use of its own for the name, as for a running total of the revenue."""
        if not hasattr(env, "_problem"):
            vars(env)[self._name] = value
            return
        try:
            env.set_arguments(**{self._name: value})
        except InputError as error:
            if type(env).__module__.startswith(("cbp_gym.", "cbp_agents.")):
                raise
            if self._name in env.problem.all_arguments() and self._name not in vars(env):
                warnings.warn(
                    f"{self._name} is kept as a plain attribute, and the env is unchanged: {error}", stacklevel=2
                )
            vars(env)[self._name] = value
        else:
            vars(env).pop(self._name, None)


def add_argument_attributes(env_class: type, variants: Iterable[type[Problem]]) -> None:
    """A name that the class already has is left to it. An argument of another variant is there to be refused."""
    for variant in variants:
        for name in (*variant.all_arguments(), *variant.foreign_arguments):
            if not hasattr(env_class, name):
                setattr(env_class, name, _ArgumentAttribute(name))


class WithContexts(Adjustable):
    """For an env whose problem has contexts."""

    @property
    def contexts(self) -> list[dict[str, Any]]:
        """Each context as the arguments of `CBP-v0`. Assigning takes some of those, or the argument `contexts`."""
        return [self.problem.in_context(number).to_arguments() for number in range(len(self.problem.contexts))]

    @contexts.setter
    def contexts(self, contexts: Any) -> None:
        own = self.contexts
        if isinstance(contexts, list) and all(context in own for context in contexts):
            varied = self.problem.to_arguments()["vary"]
            chosen = [self.problem.contexts[own.index(context)] for context in contexts]
            contexts = [{name: getattr(context, name) for name in varied} for context in chosen]
        self.set_arguments(contexts=contexts)
