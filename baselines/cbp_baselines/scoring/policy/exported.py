"""Policies from `torch.export`, whose graph may take one number of rows only."""

import copy
import sys
from collections.abc import Mapping
from typing import Any

_PROBED_ENTRIES = (1.0, 0.6, -0.3, -1.0)  # Of observations that would move any memory


def as_module(policy: Any) -> Any:
    """An `ExportedProgram` as the module that it holds. Anything else is given back as it is."""
    if isinstance(policy, Mapping):
        return {agent: as_module(each) for agent, each in policy.items()}
    export = sys.modules.get("torch.export")
    return policy.module() if export and isinstance(policy, export.ExportedProgram) else policy


def fixed_rows(module: Any) -> int | None:
    """The one size of batch that an exported module takes, if it has no memory that sets its rows apart."""
    torch = sys.modules["torch"]
    if not isinstance(module, torch.fx.GraphModule):
        return None
    example = next(node.meta.get("val") for node in module.graph.nodes if node.op == "placeholder")
    if not (isinstance(example, torch.Tensor) and all(type(size) is int for size in example.shape)):
        return None
    twin = copy.deepcopy(module)
    with torch.no_grad():
        for entry in _PROBED_ENTRIES:
            twin(torch.full(example.shape, entry, dtype=example.dtype, device=example.device))
            if not all(map(torch.equal, module.buffers(), twin.buffers())):
                return None
    return len(example)


def in_blocks(module: Any, rows: int, observations: Any) -> Any:
    """The module's actions for a batch of any size, asked `rows` at a time."""
    torch = sys.modules["torch"]
    count = len(observations)
    padded = observations[torch.arange(-(-count // rows) * rows) % count]
    return torch.cat([module(block) for block in padded.split(rows)])[:count]
