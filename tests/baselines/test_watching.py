"""Long work shows its progress, ends on Ctrl-C, and is refused at once where it would take too long."""

import ctypes
import itertools
import os
import random
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core import event

from cbp_baselines import (
    CertaintyEquivalentPolicy,
    OptimalPolicy,
    OraclePolicy,
    advise,
    best_interval,
    evaluate,
    fit,
    optimum,
    progress,
    solve,
)
from cbp_baselines.plant.made_up_log import simulate_log
from cbp_baselines.progress import progress_bar, track_progress
from cbp_baselines.scoring.sampled import tabulated
from cbp_baselines.solvers import limits
from cbp_gym import InputError, make
from cbp_gym.dynamics.compiler import compiled

KNOWN = "CBP-v0"
UNKNOWN = "CBP-Unknown-v0"
needs_posix = pytest.mark.skipif(os.name != "posix", reason="It needs signals and terminals.")


@pytest.fixture
def clock(monkeypatch):
    """The time as progress sees it, which only the test moves."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_quick_work_is_silent_and_long_work_tells_the_time_left(clock, capsys):
    with track_progress("Work", 100) as show:
        for clock.now, done in [(1.9, 5), (10, 25), (11, 30), (300, 50)]:
            show(done)
    assert capsys.readouterr() == ("", "Work: 25%, about 30 s left\nWork: 50%, about 6 minutes left\n")


def test_a_compile_in_the_first_piece_does_not_count_towards_the_pace(clock, capsys):
    with track_progress("Work", 1000) as show:
        for clock.now, done in [(30, 1), (30.1, 2)]:
            show(done)
    assert capsys.readouterr().err == "Work: 0%, about 100 s left\n"


def test_the_outermost_work_that_has_an_estimate_is_shown(clock, capsys):
    with track_progress("Whole", 4) as show_whole:
        for start in (0, 40):
            with track_progress("Part", 2) as show_part:
                clock.now = start + 20
                show_part(1)
            clock.now = start + 40
            show_whole(start / 40 + 1)
    assert capsys.readouterr().err.splitlines() == [
        "Part: 50%, about 20 s left",
        "Whole: 25%, about 2 minutes left",
        "Whole: 25%, about 100 s left",
        "Whole: 50%, about 80 s left",
    ]


def test_nested_work_fills_in_a_step(clock, capsys):
    with track_progress("Work", 5, step=1), track_progress("Work") as show:
        clock.now = 10
        show(0.5)
    assert capsys.readouterr().err == "Work: 10%, about 90 s left\n"


def test_nothing_draws_over_a_bar_or_from_a_worker(clock, capsys):
    def work():
        with track_progress("Inner", 2) as show:
            clock.now += 10
            show(1)

    with progress_bar("Outer", 1):
        work()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(work).result()
    assert "Inner" not in capsys.readouterr().err
    work()
    assert "Inner" in capsys.readouterr().err


def on_a_terminal(code):
    """What a program writes to a terminal, where no work is too short to be shown."""
    import pty

    ours, theirs = pty.openpty()
    start = "from cbp_baselines import progress\nprogress._QUIET_SECONDS = 0\n"
    variables = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen([sys.executable, "-c", start + code], stderr=theirs, env=variables) as process:
        os.close(theirs)
        written = b""
        with suppress(OSError):  # That is how a terminal ends.
            while chunk := os.read(ours, 4096):
                written += chunk
        os.close(ours)
    assert process.returncode == 0, written
    return written.decode()


@needs_posix
def test_a_terminal_gets_a_bar_with_an_estimate_and_the_seed_is_left_alone():
    written = on_a_terminal(
        "import random\n"
        "random.seed(0)\n"
        "with progress.track_progress('Work', 4) as show:\n"
        "    show(1)\n"
        f"assert random.random() == {random.Random(0).random()}"
    )
    assert re.search(r"Work .*━.* 25%.* about \d+ s left", written)
    assert written.endswith("\x1b[2K")  # It is wiped.


@pytest.mark.slow
@needs_posix
def test_a_sweeps_workers_leave_its_bar_alone():
    written = on_a_terminal(
        "from cbp_baselines import sweep\n"
        "def job(x):\n"
        "    from cbp_baselines import progress\n"
        "    progress._QUIET_SECONDS = 0\n"
        "    with progress.track_progress('Inner', 2) as show:\n"
        "        show(1)\n"
        "    return x\n"
        "for jobs in (1, 2):\n"
        "    assert sweep(job, {'x': [1, 2]}, jobs=jobs)['value'].tolist() == [1, 2]"
    )
    assert "100%" in written
    assert "Inner" not in written


def slow_down(observations):
    return -observations[:, :1]


def fit_from_a_file():
    simulate_log(units=300).to_csv("log.csv", index=False)
    fit("log.csv", failure_at=0.4)


JOBS = {
    "Solving the Bayes optimum": lambda: solve(make(UNKNOWN, horizon=3.1)),
    "Solving the Oracle's optimum": lambda: solve(make(UNKNOWN, horizon=3.1, observe_base_rate=True)),
    "Tabulating the known-rate optima": lambda: OraclePolicy(make(UNKNOWN, horizon=3.1)),
    "Solving periodic inspection": lambda: OptimalPolicy(make(KNOWN, react_to_shocks=False)),
    "Following the policy": lambda: evaluate(
        slow_down, make(KNOWN, react_to_shocks=False, failure_level=5000, n_intervals=150)
    ),
    "Probing the policy": lambda: evaluate(slow_down, KNOWN),
    "Playing episodes": lambda: evaluate(slow_down, KNOWN, method="rollout", episodes=100),
    "Solving the periods": lambda: advise(UNKNOWN, wear=0, time_left=9, inspect_every=1),
    "Seeking the best rate": lambda: advise(KNOWN, wear=0, time_left=9, inspect_every=1),
    "Refining the best interval": lambda: best_interval(KNOWN, inspect_every=2),
    "Narrowing the bracket": lambda: solve(make("CBP-Noisy-v0", failure_level=3, n_rates=3)),
    "Reading the log": fit_from_a_file,
    "Fitting the model": fit_from_a_file,
}


@pytest.mark.slow
@pytest.mark.parametrize("label", JOBS)
def test_work_shows_its_progress_where_time_flies(label, monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=itertools.count(step=20).__next__))
    optimum._cached_optimum.cache_clear()
    JOBS[label]()
    printed = capsys.readouterr()
    assert re.search(rf"^{label}.*: \d+%, about \d.* left$", printed.err, re.MULTILINE)
    assert printed.out == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "remedy"),
    [
        (lambda: solve(make(UNKNOWN, failure_level=200, prior_mean=20), tolerance=1e-7), "larger tolerance"),
        (lambda: solve(make(UNKNOWN, failure_level=5000, prior_mean=5000, observe_base_rate=True)), "fewer levels"),
        (lambda: OraclePolicy(make(UNKNOWN, failure_level=5000, prior_mean=500)), "fewer levels"),
        (
            lambda: OptimalPolicy(make(KNOWN, failure_level=2000, n_intervals=100_000, react_to_shocks=False)),
            "fewer intervals",
        ),
    ],
    ids=["Bayes", "Oracle", "table", "periodic"],
)
def test_too_much_work_is_refused_with_an_estimate_and_a_remedy(job, remedy):
    with pytest.raises(InputError, match=rf"would take about \d+ (minutes|hours|days).*{remedy}"):
        job()


def test_a_search_gives_up_sooner_than_a_solve_and_the_limit_can_be_raised(monkeypatch):
    limits.check_affordable("It", 500, 0, "")
    with limits.optional_work():
        with pytest.raises(InputError, match="about 8 minutes"):
            limits.check_affordable("It", 500, 0, "")
        monkeypatch.setenv("CBP_SOLVER_MINUTES", "40")
        limits.check_affordable("It", 500, 0, "")


def test_work_that_is_cut_into_short_calls_gives_the_same_numbers(monkeypatch):
    def figures():
        optimum._cached_played.cache_clear()
        shown = make(UNKNOWN, observe_base_rate=True)
        inspected = [make(name, react_to_shocks=False, n_intervals=4) for name in (KNOWN, UNKNOWN)]
        cases = [(CertaintyEquivalentPolicy(shown), shown), *((OptimalPolicy(env), env) for env in inspected)]
        return [evaluate(policy, env, episodes=200).value for policy, env in cases]

    whole = figures()
    monkeypatch.setattr(limits, "SECONDS_A_CALL", 1e-5)
    monkeypatch.setattr(tabulated, "SECONDS_A_CALL", 1e-5)
    assert figures() == pytest.approx(whole, abs=1e-12)


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_ends_a_long_command(name):
    arguments = ["solve", UNKNOWN, "--json", "--set", "failure_level=2000", "--set", "prior_mean=200"]
    with subprocess.Popen(
        [sys.executable, "-m", "cbp_cli", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        first = next(line for line in process.stderr if not line.startswith("Compiling"))
        assert first.startswith("Solving the Bayes optimum")
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130


@needs_posix
def test_ctrl_c_in_a_kernel_that_returns_arrays_is_a_keyboard_interrupt():
    send = ctypes.CDLL(None)["raise"]
    send.argtypes = [ctypes.c_int]

    def two_arrays(send, number):
        send(number)
        return np.zeros(2), np.ones(2)

    kernel = compiled(two_arrays)
    kernel(send, 0)  # No signal. numba loses one that comes as it returns the first array of a process.
    usual_handler = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), progress.track_progress("Solving"):
            kernel(send, int(signal.SIGUSR1))
    finally:
        signal.signal(signal.SIGUSR1, usual_handler)


def test_ctrl_c_in_a_finaliser_stops_a_compile():
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    class AfterEachPass(event.Listener):
        passes = 0

        def on_start(self, _):
            pass

        def on_end(self, _):
            self.passes += 1
            Interrupted()

    def double(number):
        return 2 * number

    kernel = compiled(double)
    kernel._cache.disable()
    listener = AfterEachPass()
    with event.install_listener("numba:run_pass", listener), pytest.raises(KeyboardInterrupt):
        kernel(1)
    assert listener.passes <= 2
    assert kernel(2) == 4


def test_an_error_while_ctrl_c_is_being_handled_stays_that_error():
    def refuse():
        raise ValueError("its own")

    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises(ValueError, match="its own"), progress.track_progress("Solving"):
            compiled(refuse)()
