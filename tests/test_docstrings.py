import doctest
import importlib
import pkgutil

import pytest

PACKAGES = [importlib.import_module(name) for name in ("cbp_gym", "cbp_baselines", "cbp_agents", "cbp_cli")]


def has_examples(module):
    with open(module.module_finder.find_spec(module.name).origin, encoding="utf-8") as source:  # noqa: PTH123
        return ">>> " in source.read()


MODULES = [
    module.name
    for package in PACKAGES
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    if has_examples(module)
]


@pytest.mark.parametrize("name", [package.__name__ for package in PACKAGES] + MODULES)
def test_the_examples_in_docstrings_run(name):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.testmod(importlib.import_module(name), optionflags=flags).failed == 0
