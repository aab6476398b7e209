"""The set-up scripts, with a stand-in for pip that reaches no network."""

import os
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
OWN_SETTINGS = "install torch==2.13.0+cpu"
CPU_INDEX = "install --index-url https://download.pytorch.org/whl/cpu torch==2.13.0"
RANGE = "install " + next(each for each in EXTRAS["train"] if each.startswith("torch"))
STAND_IN = """#!/usr/bin/env bash
[ "$1" = show ] || { echo "$*" >>calls; echo "Downloading for $*"; }
[[ "$*" == *--editable* || "$*" == "$WORKS" ]]
"""


def set_up(works):
    """Source the script in a copy of the checkout, where only the call `works` of pip finds torch."""
    for name in ("scripts/setup", "scripts/install_torch", "pyproject.toml"):
        Path(name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, name)
    pip = Path(".venv/bin/pip")
    pip.parent.mkdir(parents=True, exist_ok=True)
    pip.write_text(STAND_IN)
    pip.chmod(0o755)
    Path("calls").write_text("")
    command = ["bash", "-euc", "extras=train; source scripts/setup"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"WORKS": works})
    return done, Path("calls").read_text().splitlines()


@pytest.mark.parametrize("tries", [1, 2, 3])
def test_torch_comes_from_the_first_source_that_has_it_and_progress_is_shown(tries):
    tried = [OWN_SETTINGS, CPU_INDEX, RANGE][:tries]
    done, calls = set_up(works=tried[-1])
    assert (done.returncode, done.stdout) == (0, "")
    assert calls == [*tried, f"install --editable {Path.cwd()}[train]"]
    assert done.stderr.count("Downloading") == len(calls)
    assert ("several GB" in done.stderr) == (tries == 3)
    assert set_up(works=tried[-1])[1] == []


def test_without_torch_nothing_else_is_installed_and_the_next_run_tries_again():
    done, calls = set_up(works="nothing")
    assert done.returncode != 0 and calls == [OWN_SETTINGS, CPU_INDEX, RANGE]
    assert len(set_up(works=OWN_SETTINGS)[1]) == 2


def test_a_torch_that_is_there_is_kept():
    assert set_up(works="show torch")[1] == [f"install --editable {Path.cwd()}[train]"]
