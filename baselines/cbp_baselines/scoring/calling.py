"""One way to ask any policy for its actions, however it was written."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from cbp_baselines.scoring import nested
from cbp_baselines.scoring.nested import Nested
from cbp_gym.errors import InputError

# From observations, the last call's memory and whether the episodes start now, to actions and the next memory.
Act = Callable[[Nested, Any, bool], tuple[Nested, Any]]

_PREDICT_KEYWORDS = ("state", "episode_start", "deterministic")


def check_policy(policy: Any) -> None:
    if isinstance(policy, Mapping):
        raise InputError("A dict of policies needs a PettingZoo env with those agents, from cbp_gym.parallel_env.")
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(
            f"A policy is an object with predict, or a function of a batch of observations, not {policy!r:.60}."
        )


def is_torch_module(policy: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


class Caller:
    """A policy as an `Act`.

    Args:
        policy: It has `predict`, or is a torch module, or is a function of a batch of observations.
        action_space: That of one row.
        deterministic: Whether to ask a policy that can sample not to.
        wants_tensors: Whether the env shows it torch's tensors.
    """

    def __init__(
        self, policy: Any, action_space: gym.Space[Any], deterministic: bool = True, wants_tensors: bool = False
    ) -> None:
        check_policy(policy)
        self._shape = action_space.shape
        self._deterministic = deterministic
        self._wants_tensors = wants_tensors
        self._predicts = hasattr(policy, "predict")
        self._function = policy.predict if self._predicts else policy
        # A module, or the module of a bound method. One with `predict` converts for itself.
        owner = getattr(policy, "__self__", policy)
        self._module = owner if is_torch_module(owner) and not self._predicts else None
        self._parameters = _parameters(owner.forward if self._function is self._module else self._function)
        self._keywords = self._keywords_taken()
        is_told_of_starts = not self._keywords.isdisjoint({"state", "episode_start"})
        self._reset = None if is_told_of_starts else _reset_method(policy)

    def _keywords_taken(self) -> set[str]:
        if self._predicts:
            takes_any = any(each.kind is each.VAR_KEYWORD for each in self._parameters.values())
            return {name for name in _PREDICT_KEYWORDS if takes_any or name in self._parameters}
        # A function is left to its own default unless it is to sample.
        is_told = self._module is not None or not self._deterministic
        return {"deterministic"} & set(self._parameters) if is_told else set()

    def __call__(self, observations: Nested, memory: Any, starting: bool) -> tuple[Nested, Any]:
        rows = nested.count_rows(observations)
        if starting and self._reset:
            self._reset()
        known = {"state": memory, "episode_start": np.full(rows, starting), "deterministic": self._deterministic}
        keywords = {name: known[name] for name in self._keywords}
        shown = nested.apply(np.copy, observations)  # A policy may write into it.
        if self._module is not None:
            answer = self._ask_module(shown, keywords)
        else:
            answer = self._function(as_tensors(shown) if self._wants_tensors else shown, **keywords)
        actions, memory = self._split(answer) if self._predicts else (answer, None)
        return self._checked(actions, rows), memory

    def _split(self, answer: Any) -> tuple[Any, Any]:
        """The actions and the memory in what `predict` returned."""
        if not (isinstance(answer, tuple) and len(answer) == 2):
            if "state" in self._parameters:
                raise InputError("predict must return a pair (actions, state), as Stable-Baselines3's does.")
            return answer, None
        actions, memory = answer
        if "state" in self._keywords:
            return actions, memory
        if memory is not None and set(list(self._parameters)[1:]) - self._keywords:
            raise InputError("predict returns a state, and has no argument named state to take it back. Rename it.")
        return actions, None

    def _ask_module(self, observations: Nested, keywords: dict[str, Any]) -> Any:
        torch = sys.modules["torch"]
        assert self._module is not None
        if self._function is self._module and type(self._module).forward is torch.nn.Module.forward:
            raise InputError(
                f"The module {type(self._module).__name__} has no forward. Pass the part of it that maps observations "
                "to actions, such as agent.actor_mean, or a function that calls it."
            )
        weights = next(self._module.parameters(), torch.zeros(0))
        tensors = nested.apply(
            lambda tensor: tensor.to(weights) if tensor.is_floating_point() else tensor.to(weights.device),
            as_tensors(observations),
        )
        with torch.no_grad(), _evaluating(self._module, self._deterministic):
            answer = self._function(tensors, **keywords)
            if isinstance(answer, torch.distributions.Distribution):
                return _mode(answer) if self._deterministic else answer.sample()
        return answer

    def _checked(self, answer: Any, rows: int) -> Nested:
        if self._shape is None:
            return nested.to_numpy(answer)
        shape = (rows, *self._shape)
        try:
            # A tuple is no batch of this space, unless it lists the rows.
            actions = nested.to_numpy(list(answer) if isinstance(answer, tuple) else answer)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"The action must be an array of numbers with shape {shape}: {error}") from None
        if isinstance(actions, dict) or actions.dtype.kind not in "fiub":
            raise InputError(f"The action must be an array of numbers with shape {shape}, not {answer!r:.60}.")
        is_regressor = self._predicts and not self._keywords and actions.shape == (rows,) and self._shape == (1,)
        if actions.shape != shape and not is_regressor:
            raise InputError(
                f"The action has shape {actions.shape}, and must have shape {shape}: a line for each observation."
            )
        return actions.reshape(shape)


def as_tensors(batch: Nested) -> Nested:
    return nested.apply(sys.modules["torch"].as_tensor, batch)


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return {}


def _reset_method(policy: Any) -> Callable[[], Any] | None:
    """The policy's `reset`, if it needs no argument."""
    reset = getattr(policy, "reset", None)
    try:
        inspect.signature(reset).bind()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return reset


@contextmanager
def _evaluating(module: Any, deterministic: bool) -> Iterator[None]:
    """Evaluation mode, for a while. A module that is to sample keeps its mode, but for its running statistics."""
    training = [part for part in module.modules() if part.training]
    for part in training:
        part.training = not (deterministic or hasattr(part, "track_running_stats"))
    try:
        yield
    finally:
        for part in training:
            part.training = True


def _mode(distribution: Any) -> Any:
    """A squashed distribution's is taken to be its base's mode, squashed, as in SAC."""
    if not hasattr(distribution, "transforms"):
        return distribution.mode
    action = _mode(distribution.base_dist)
    for transform in distribution.transforms:
        action = transform(action)
    return action


def team(policy: Any, action_spaces: Mapping[str, gym.Space[Any]], deterministic: bool) -> Act:
    """An `Act` on dicts by agent, from one policy for all agents or from a dict with one for each."""
    agents = list(action_spaces)
    if not isinstance(policy, Mapping):
        return _shared(Caller(policy, action_spaces[agents[0]], deterministic), agents)
    unmatched = sorted(map(str, set(policy) ^ set(agents)))
    if unmatched:
        raise InputError(f"Give one policy for each agent. Missing or unknown: {', '.join(unmatched[:5])}.")
    return _separate({agent: Caller(policy[agent], action_spaces[agent], deterministic) for agent in agents})


def _shared(caller: Caller, agents: Sequence[str]) -> Act:
    def act(observations: Nested, memory: Any, starting: bool) -> tuple[Nested, Any]:
        rows = nested.count_rows(observations)
        actions, memory = caller(nested.join([observations[agent] for agent in agents]), memory, starting)
        lines = {agent: slice(place * rows, (place + 1) * rows) for place, agent in enumerate(agents)}
        return {agent: nested.take(actions, lines[agent]) for agent in agents}, memory

    return act


def _separate(callers: Mapping[str, Caller]) -> Act:
    def act(observations: Nested, memory: Any, starting: bool) -> tuple[Nested, Any]:
        actions = {}
        memories = {}
        for agent, caller in callers.items():
            actions[agent], memories[agent] = caller(observations[agent], memory and memory[agent], starting)
        return actions, memories

    return act
