"""The first commands: what they show, what they compile, and training side by side. No test here is timed."""

import gc
import json
import logging
import os
import signal
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import psutil
import pytest

from cbp_baselines import solve, theory
from cbp_baselines.optimum import optimum_or_bound
from cbp_baselines.stored_optima import brackets, listed
from cbp_baselines.sweeps import side_by_side
from cbp_baselines.sweeps.processes import ProcessPool
from cbp_baselines.sweeps.side_by_side import run_side_by_side
from cbp_cli import COMMANDS, GROUPS
from cbp_gym import InputError, make, registry
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.envs.unwrapping import problem_of
from cbp_gym.variants.known_rate import KnownRate

KNOWN_RATE = ("cbp_gym.envs.single:KnownRateEnv", "cbp_gym.envs.vector:KnownRateVectorEnv")
TWO_SEEDS = ("--algo", "ppo", "--seeds", 2, "--steps", 20_000)


def in_a_process(*arguments, **variables):
    command = [sys.executable, "-m", "cbp_cli", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | variables)


@pytest.fixture
def register_id():
    """`registry.register_id` of one known machine, for this test alone."""
    before = [(table, dict(table)) for table in (registry.IDS, gym.registry)]
    yield lambda name, **arguments: registry.register_id(name, *KNOWN_RATE, **arguments)
    for table, content in before:
        table.clear()
        table.update(content)


def test_help_groups_the_commands_and_cuts_none_short(cbp):
    shown = " ".join(cbp("--help").stdout.split())
    assert all(f"{title}: {next(iter(group))} " in shown for title, group in GROUPS.items())
    for name, function in COMMANDS.items():
        assert f"{name} {function.__doc__.splitlines()[0]}" in shown


@pytest.mark.slow
def test_the_listed_optimum_is_the_solvers(env_id):
    """If not, run scripts/cbp_listed_optima.py."""
    problem = problem_of(env_id)
    stored, solved = listed.find(problem), optimum_or_bound(problem)
    assert stored.value == pytest.approx(solved.value, abs=1e-6)
    assert stored.error == pytest.approx(solved.error, rel=0.1)
    assert stored.is_bound is solved.is_bound


@pytest.mark.slow
def test_list_compiles_nothing(tmp_path):
    done = in_a_process("list", "--json", NUMBA_CACHE_DIR=str(tmp_path / "kernels"))
    assert [each["id"] for each in json.loads(done.stdout)["envs"]] == [each for each in registry.IDS if "CBP-" in each]
    assert done.stderr == ""
    assert list(tmp_path.rglob("*.nbi")) == []


@pytest.mark.parametrize("name", ["Mine-v0", "CBP-v0"])
def test_list_solves_an_id_that_the_user_added_or_replaced(name, register_id, cbp):
    register_id(name, base_rate=4)
    optima = {each["id"]: each["optimum"] for each in cbp("list", "--json")["envs"]}
    assert optima[name] == pytest.approx(7.8910736, abs=1e-6)


def test_list_shows_a_narrower_bracket_that_the_user_has_solved():
    problem = problem_of("CBP-Noisy-v0")
    shipped = brackets.find(problem)
    brackets.store(problem, replace(shipped, upper=shipped.middle))
    assert listed.find(problem).error == pytest.approx(shipped.error / 2)


@pytest.mark.slow
def test_a_command_says_that_it_compiles_only_when_it_does(tmp_path):
    solving = partial(in_a_process, "solve", "CBP-v0", "--json", NUMBA_CACHE_DIR=str(tmp_path / "kernels"))
    first, second = solving(), solving()
    assert [line.split()[0] for line in first.stderr.splitlines()] == ["Compiling"]
    assert second.stderr == ""
    assert json.loads(first.stdout) == json.loads(second.stdout)


@pytest.mark.slow
def test_a_declared_system_compiles_nothing_the_second_time():
    scoring = partial(in_a_process, "evaluate", "CBP-Shocks-v0", "fixed-rate", "--method=simulation", "--episodes=8")
    scoring()
    assert "Compiling" not in scoring().stderr


def test_a_scenario_names_an_unknown_id_before_its_keys(cbp):
    Path("kiln.toml").write_text('format_version = 1\nid = "kiln:Kiln-v0"\nreline_cost = 1\n')
    message = " ".join(cbp("solve", "kiln.toml", status=2).stderr.split())
    assert "Unknown id 'kiln:Kiln-v0'" in message and "imports no module" in message


def test_a_compile_is_logged_and_leaves_the_garbage_collector_on(caplog):
    source = Path("kernel.py").resolve()
    source.write_text("def double(number):\n    return 2 * number\n")
    names = {"__name__": __name__}
    exec(compile(source.read_text(), source, "exec"), names)
    with caplog.at_level(logging.INFO, "cbp_gym.dynamics.compiler"):
        assert compiled(names["double"])(2) == 4
    assert [message.rpartition(".")[2] for message in caplog.messages] == ["double"]
    assert gc.isenabled()


def trained_with(cbp, jobs, env="CBP-v0"):
    """The rows less their CPU time, and the checksum of each agent's weights."""
    out = Path(f"jobs-{jobs}")
    rows = cbp("benchmark", env, *TWO_SEEDS, "--jobs", jobs, "--out", out, "--json")["policies"]
    weights = {path.parent.name: json.loads(path.read_text())["weights_sha256"] for path in out.glob("*/agent.json")}
    return [row | {"cpu_seconds": None} for row in rows], weights


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_learners_side_by_side_give_the_same_agents_and_scores(cbp, monkeypatch):
    in_turn = trained_with(cbp, jobs=1)
    monkeypatch.setattr("cbp_agents.comparing.benchmark.trained", None)  # Only a worker can train now.
    assert trained_with(cbp, jobs=2) == in_turn
    assert len(set(in_turn[1].values())) == 2
    assert "The gap over training" in Path("jobs-2/report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_a_theory_that_no_worker_knows_is_still_the_one_that_scores(cbp, monkeypatch):
    easier = solve(make("CBP-v0", base_rate=0.5))
    own = replace(theory.theory_of(problem_of("CBP-v0")), optimum=lambda problem, tolerance: easier, attainable=None)
    monkeypatch.setitem(theory._THEORIES, KnownRate, own)
    rows, _ = trained_with(cbp, jobs=2)
    assert {row["optimum"] for row in rows} == {easier.value}


@pytest.mark.parametrize("command", ["benchmark", "compare", "leaderboard", "study static"])
def test_a_bad_number_of_jobs_is_refused_before_any_work(command, cbp):
    assert "a core, use -1" in cbp(*command.split(), "--jobs", 0, "--out", "out", status=2).stderr
    assert not Path("out").exists()


@pytest.mark.slow
def test_workers_pass_on_progress_warnings_and_failures(monkeypatch, capfd):
    def until_seen(show):
        show(0.25)
        while not Path("seen").exists():
            time.sleep(0.01)
        return "first"

    def noisy(show):
        print("chatter")
        warnings.warn("Take care.", stacklevel=1)
        return "second"

    def refusing(show):
        raise InputError("No.")

    class Bar:
        def __enter__(self):
            return lambda done: done == 0.25 and Path("seen").touch()

        def __exit__(self, *_):
            pass

    monkeypatch.setattr(side_by_side, "progress_bar", lambda *_: Bar())
    with ProcessPool(2) as pool:
        with pytest.warns(UserWarning, match="Take care"):
            assert run_side_by_side(pool, [until_seen, noisy], "calls") == ["first", "second"]
        with pytest.raises(InputError, match="No"):
            run_side_by_side(pool, [refusing], "calls")
        with pytest.raises(InputError, match="A worker process died"):
            run_side_by_side(pool, [lambda show: os._exit(1)], "calls")
    printed = capfd.readouterr()
    assert printed.out == "" and "chatter" in printed.err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal to a process group.")
def test_ctrl_c_ends_a_benchmark_and_its_workers():
    arguments = ["benchmark", "--algo=ppo", "--seeds=2", "--steps=1000000000", "--jobs=2", "--out=out"]
    with psutil.Popen(
        [sys.executable, "-m", "cbp_cli", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        try:
            while len(list(Path("out/tensorboard").glob("seed-*"))) < 2:
                assert command.poll() is None
                time.sleep(0.1)
            os.killpg(command.pid, signal.SIGINT)  # As a terminal does
            assert "Traceback" not in command.communicate(timeout=60)[1]  # Its workers hold the pipe until they end.
        finally:
            with suppress(psutil.NoSuchProcess):
                command.kill()
    assert command.returncode == 130
