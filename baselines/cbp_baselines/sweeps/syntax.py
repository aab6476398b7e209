"""A function's syntax tree, which unlike its bytecode is the same under every version of Python."""

import ast
import linecache
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from cbp_gym.errors import InputError

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


class StaleSourceError(InputError):
    """A function's file no longer holds the code that runs."""


def definition_of(function: FunctionType) -> Definition | None:
    """None if it has no source, as under `python -c`."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    if not source or code.co_filename == "<string>":  # All code from `exec` shares that name.
        return None
    tree, compiled = _parsed(source)
    nodes = [node for node in ast.walk(tree) if isinstance(node, Definition) and _defines(node, code)]
    twins = [each for each in _nested(compiled) if _place(each) == _place(code)]
    is_rewritten = any(isinstance(each, ast.Assert) for node in nodes for each in ast.walk(node))  # As pytest does
    if not (nodes and (is_rewritten or any(_is_same(code, twin) for twin in twins))):
        raise StaleSourceError(
            f"{code.co_filename} has changed since {function.__qualname__} was read from it. Reload it, or start anew."
        )
    return min(nodes, key=lambda node: len(ast.dump(node)))  # The innermost


def outline(node: Any) -> Any:
    """A tree in JSON's types. It has no positions, no docstrings, and none of the empty fields that versions add."""
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if isinstance(node, list):
        return [
            outline(each) for each in node if not (isinstance(each, ast.Expr) and isinstance(each.value, ast.Constant))
        ]
    if not isinstance(node, ast.AST):
        return node
    return [type(node).__name__, {name: outline(part) for name, part in ast.iter_fields(node) if part}]


def paths_read(definition: Definition, code: CodeType) -> set[tuple[str, ...]]:
    """The outer names that it reads and does not set, alone and with their attributes: `config.FACTOR` gives two."""
    outer_names = {*code.co_freevars, *(name for each in _nested(code) for name in each.co_names)}
    declared = {
        name for node in ast.walk(definition) if isinstance(node, ast.Global | ast.Nonlocal) for name in node.names
    }
    read, written = set(), set()
    for node in ast.walk(definition):
        if isinstance(node, ast.Name | ast.Attribute) and (path := _path(node)) and path[0] in outer_names:
            if isinstance(node.ctx, ast.Load):
                read.add(path)
            elif len(path) > 1 or path[0] in declared:
                written.add(path)
    return read - written


def attributes_set(definition: Definition) -> set[str]:
    return {
        node.attr
        for node in ast.walk(definition)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    }


def _path(node: ast.expr) -> tuple[str, ...] | None:
    if isinstance(node, ast.Name):
        return (node.id,)
    if isinstance(node, ast.Attribute) and (owner := _path(node.value)):
        return (*owner, node.attr)
    return None


@lru_cache(maxsize=8)
def _parsed(source: str) -> tuple[ast.Module, CodeType]:
    """A text that does not compile defines nothing."""
    try:
        compiled = compile(source, "<source>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    except SyntaxError:
        return _parsed("")
    return ast.parse(source), compiled


def _defines(node: Definition, code: CodeType) -> bool:
    if not isinstance(node, ast.Lambda):
        return (node.name, min(each.lineno for each in (node, *node.decorator_list))) == _place(code)
    # Several lambdas may share a line, so the body must hold all that the code was made from.
    body = node.body
    spans = [span for span in code.co_positions() if None not in span and span[2:] != (0, 0)]
    return ("<lambda>", node.lineno) == _place(code) and all(
        (body.lineno, body.col_offset) <= (line, column)
        and (end_line, end_column) <= (body.end_lineno, body.end_col_offset)
        for line, end_line, column, end_column in spans
    )


def _place(code: CodeType) -> tuple[str, int]:
    return code.co_name, code.co_firstlineno


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _is_same(code: CodeType, twin: CodeType) -> bool:
    """`twin` was compiled just now. A notebook compiles a cell in parts, which keeps only its names and constants."""
    is_from_file = Path(code.co_filename).suffix == ".py" and Path(code.co_filename).is_file()

    def marks(outer: CodeType) -> list[Any]:
        return [(each.co_names, _constants(each), is_from_file and each.co_code) for each in _nested(outer)]

    return marks(code) == marks(twin)


def _constants(code: CodeType) -> list[Any]:
    """As text, since NaN equals nothing. The text of a set has no one order."""
    return [
        each if isinstance(each, frozenset) else repr(each) for each in code.co_consts if type(each) is not CodeType
    ]
