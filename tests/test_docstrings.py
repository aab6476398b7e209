import doctest
import importlib
import inspect
import pkgutil
import pydoc
import re

import gymnasium as gym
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


@pytest.mark.slow
@pytest.mark.parametrize("name", [package.__name__ for package in PACKAGES] + MODULES)
def test_the_examples_in_docstrings_run(name):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.testmod(importlib.import_module(name), optionflags=flags).failed == 0


PUBLIC = {f"{package.__name__}.{name}": getattr(package, name) for package in PACKAGES for name in package.__all__}


def assert_documents(function, text):
    parameters = [name for name in inspect.signature(function).parameters if name != "self"]
    assert [name for name in parameters if not re.search(rf"^ +\**{name}:", text, re.M)] == [], function


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments_and_result_with_an_example(name):
    public = PUBLIC[name]
    text = inspect.getdoc(public)
    assert ">>> " in text
    if inspect.isfunction(public):
        assert_documents(public, text)
        assert "Returns:" in text or inspect.signature(public).return_annotation is None
    elif not issubclass(public, Exception):
        assert_documents(public, text)
        for member, value in inspect.getmembers(public):
            if not member.startswith("_") and (inspect.isfunction(value) or isinstance(value, property)):
                assert inspect.getdoc(value), member
            if not member.startswith("_") and inspect.isfunction(value):
                assert_documents(value, inspect.getdoc(value))


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_help_on_an_env_shows_each_argument_with_its_default(make, env_id):
    env = make(env_id).unwrapped
    shown = pydoc.render_doc(env, renderer=pydoc.plaintext)
    for name, default in env.problem.defaults().items():
        assert re.search(re.escape(f"{name} (default {default!r}): ") + r"\w+", shown), name
