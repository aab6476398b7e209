"""One way to ask any policy for its actions, however it was written."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from cbp_baselines.scoring.policy import nested
from cbp_baselines.scoring.policy.distributions import Distribution
from cbp_baselines.scoring.policy.exploration import StateDependentNoise
from cbp_baselines.scoring.policy.exported import fixed_rows, in_blocks
from cbp_baselines.scoring.policy.known_noise import describer, of_torch
from cbp_baselines.scoring.policy.nested import Nested
from cbp_gym.errors import InputError

# From observations, the last call's memory and whether the episodes start now, to actions and the next memory.
Act = Callable[[Nested, Any, bool], tuple[Nested, Any]]

_PREDICT_KEYWORDS = ("state", "episode_start", "deterministic")
_NAMED_KINDS = (
    inspect.Parameter.POSITIONAL_ONLY,
    inspect.Parameter.POSITIONAL_OR_KEYWORD,
    inspect.Parameter.KEYWORD_ONLY,
)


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


def _is_torch_distribution(answer: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(answer, torch.distributions.Distribution)


@dataclass(frozen=True)
class Resetting:
    """A policy whose `reset()` is to be called as episodes start."""

    policy: Any


def with_resets(policy: Any) -> Any:
    """A copy of the policy as a `Resetting`, or a dict of those. None if it has no `reset()` that may clear a memory.

    It is a copy because a method of that name may just as well wipe what the policy has learned.
    """
    if isinstance(policy, Mapping):
        copies = {agent: with_resets(each) for agent, each in policy.items()}
        return {agent: copies[agent] or policy[agent] for agent in policy} if any(copies.values()) else None
    is_told_of_starts = {"state", "episode_start"} & set(_parameters(getattr(policy, "predict", None)))
    if is_told_of_starts or not callable(getattr(policy, "reset", None)):
        return None
    if any(each.default is each.empty and each.kind in _NAMED_KINDS for each in _parameters(policy.reset).values()):
        return None
    try:
        return Resetting(copy.deepcopy(policy))
    except Exception:  # It cannot be copied.
        return None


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
        self._reset = None
        if isinstance(policy, Resetting):
            policy = policy.policy
            self._reset = policy.reset
        check_policy(policy)
        self._shape = action_space.shape
        self._deterministic = deterministic
        owner = getattr(policy, "__self__", policy)  # The object of a bound method
        self._function = getattr(policy, "predict", policy)
        self._predicts = hasattr(policy, "predict") or getattr(owner, "predict", None) == policy
        self._predicts |= _is_torchscript(policy) and policy.name == "predict"  # Such a method has no `__self__`.
        self._module = owner if is_torch_module(owner) else None
        # A module with `predict` converts for itself.
        is_torch_code = (self._module is not None and not self._predicts) or _is_torchscript(self._function)
        self._takes_tensors = wants_tensors or is_torch_code
        self._describe = describer(owner) if self._predicts else None
        self._noise = None if deterministic else StateDependentNoise.of(owner)
        if self._function is self._module:
            _check_forward(owner)
        self._parameters = _parameters(owner.forward if self._function is self._module else self._function)
        self._keywords = self._keywords_taken()
        if self._function is self._module and (rows := fixed_rows(owner)):
            self._function = partial(in_blocks, owner, rows)

    def _keywords_taken(self) -> set[str]:
        if self._predicts:
            takes_any = any(each.kind is each.VAR_KEYWORD for each in self._parameters.values())
            return {name for name in _PREDICT_KEYWORDS if takes_any or name in self._parameters}
        # A function is left to its own default unless it is to sample.
        is_told = self._module is not None or _is_torchscript(self._function) or not self._deterministic
        return {"deterministic"} & set(self._parameters) if is_told else set()

    def __call__(self, observations: Nested, memory: Any, starting: bool) -> tuple[Nested, Any]:
        answer = self._answer(observations, memory, starting)
        if _is_torch_distribution(answer):
            answer = _mode(answer) if self._deterministic else answer.sample()
        actions, memory = self._split(answer) if self._predicts else (answer, None)
        return self._checked(actions, nested.count_rows(observations)), memory

    def distribution(self, observations: Nested) -> Distribution | None:
        """What a memoryless policy draws its actions from, or None if that cannot be read."""
        if self._describe:
            return self._describe(nested.apply(np.copy, observations))
        if self._module is None or self._predicts:
            return None
        return of_torch(self._answer(observations, None, starting=True))

    def _answer(self, observations: Nested, memory: Any, starting: bool) -> Any:
        rows = nested.count_rows(observations)
        if starting and self._reset:
            self._reset()
        known = {"state": memory, "episode_start": np.full(rows, starting), "deterministic": self._deterministic}
        keywords = {name: known[name] for name in self._keywords}
        with ExitStack() as meanwhile:
            if self._module is not None:
                meanwhile.enter_context(sys.modules["torch"].no_grad())
                meanwhile.enter_context(_evaluating(self._module, self._deterministic))
            if self._noise:
                meanwhile.enter_context(self._noise.applied(rows, starting))
            return self._ask(nested.apply(np.copy, observations), keywords)  # A policy may write into them.

    def _ask(self, observations: Nested, keywords: dict[str, Any]) -> Any:
        if not self._takes_tensors:
            return self._function(observations, **keywords)
        try:
            answer = self._function(_tensors_for(self._module, observations), **keywords)
        except Exception as error:
            try:  # A module's method may well convert numpy's arrays for itself.
                answer = self._function(observations, **keywords)
            except Exception:
                raise error from None
            self._takes_tensors = False
        return answer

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
        is_regressor = self._predicts and "state" not in self._parameters and (*actions.shape, 1) == shape
        if actions.shape != shape and not is_regressor:
            raise InputError(
                f"The action has shape {actions.shape}, and must have shape {shape}: a line for each observation."
            )
        return actions.reshape(shape)


def as_tensors(batch: Nested) -> Nested:
    return nested.apply(sys.modules["torch"].as_tensor, batch)


def _is_torchscript(function: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(function, torch.ScriptMethod | torch.jit.ScriptFunction)


def _parameters(function: Any) -> dict[str, inspect.Parameter]:
    if _is_torchscript(function):  # Once it is loaded from a file, only its schema names them.
        kind, needed = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        return {
            each.name: inspect.Parameter(each.name, kind, default=None if each.has_default_value() else needed)
            for each in function.schema.arguments
            if each.name != "self" and each.name.isidentifier()
        }
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return {}


def _check_forward(module: Any) -> None:
    if getattr(module.forward, "__func__", None) is sys.modules["torch"].nn.Module.forward:
        raise InputError(
            f"The module {type(module).__name__} has no forward. Pass the part of it that maps observations to "
            "actions, such as agent.actor_mean, or a function that calls it."
        )


def _tensors_for(module: Any, observations: Nested) -> Nested:
    """On the module's device, and real numbers in its precision."""
    weights = None if module is None else next(module.parameters(), None)
    if weights is None:
        return as_tensors(observations)
    return nested.apply(
        lambda tensor: tensor.to(weights if tensor.is_floating_point() else weights.device), as_tensors(observations)
    )


@contextmanager
def _evaluating(module: Any, deterministic: bool) -> Iterator[None]:
    """Evaluation mode, for a while. A module that is to sample keeps its mode, but for its running statistics."""
    training = [part for part in module.modules() if getattr(part, "training", False)]  # A frozen one has no mode.
    for part in training:
        part.training = not (deterministic or hasattr(part, "running_mean"))
    try:
        yield
    finally:
        for part in training:
            part.training = True


def _mode(distribution: Any) -> Any:
    """A squashed distribution's is taken to be its base's mode, squashed, as in SAC."""
    if type(distribution).__name__ == "Independent":
        return _mode(distribution.base_dist)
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
