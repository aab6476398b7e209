import ast
import importlib
import math
import os
import shutil
import signal
import socket
import subprocess
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, wraps
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from gymnasium.wrappers import ClipReward

from cbp_baselines import best_interval, solve, sweep
from cbp_baselines.studies.instances import learning_instance, static_instance
from cbp_baselines.studies.testbeds import STUDIES
from cbp_baselines.sweeps.fingerprint import digest
from cbp_baselines.sweeps.syntax import outline
from cbp_gym import InputError, make

GRID = {
    "failure_level": [3, 5],
    "revenue_power": [0.5],
    "wear_power": [2],
    "prior_cv": [0.5, 1],
    "reoptimizations": [0, 2],
}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as started:
        yield started


@pytest.mark.slow
def test_one_process_two_and_a_cluster_give_identical_rows(cluster):
    ways = {"one": {}, "two": {"jobs": 2}, "dask": {"scheduler": cluster.scheduler_address}}
    for name, way in ways.items():
        assert len(sweep(learning_instance, GRID, out=name, **way)) == 8
    assert len({Path(name, "results.csv").read_bytes() for name in ways}) == 1


def test_a_lost_dask_worker_changes_no_row(cluster, tmp_path):
    def square(x):
        if x == 5 and not (tmp_path / "lost").exists():
            (tmp_path / "lost").touch()
            os._exit(1)
        return x * x

    with dask.config.set({"distributed.comm.timeouts.connect": "3s"}):  # Dask may call on the lost one for this long.
        rows = sweep(square, {"x": range(12)}, scheduler=cluster.scheduler_address)
    assert (tmp_path / "lost").exists()
    assert rows.to_dict("list") == {"x": list(range(12)), "value": [x * x for x in range(12)]}


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_rows():
    Path("job.py").write_text(
        "import os, sys\nfrom cbp_baselines import best_interval, solve, sweep\n"
        "def third(x):\n    print(x, flush=True)\n"
        "    if x == 6 and 'KILL' in os.environ:\n        os.kill(os.getpid(), 9)\n    return {'y': x / 3}\n"
        "sweep(third, {'x': range(12)}, out=sys.argv[1])"
    )

    def run(out, **variables):
        return subprocess.run(
            [sys.executable, "job.py", out], capture_output=True, text=True, env=os.environ | variables
        )

    assert run("killed", KILL="1").returncode == -signal.SIGKILL
    assert run("killed").stdout.split() == [str(x) for x in range(6, 12)]
    run("whole")
    assert Path("killed/results.csv").read_bytes() == Path("whole/results.csv").read_bytes()


def test_a_failure_is_reported_and_tried_again_while_the_rest_are_kept():
    calls, broken = [], [2]

    def inverse(x):
        calls.append(x)
        return {"error": 1 / (x - broken[0])}

    with pytest.warns(UserWarning, match=r"(?s)1 of 3.*\{'x': 2\}: ZeroDivisionError"):
        rows = sweep(inverse, {"x": [1, 2, 3]}, out="out")
    assert rows["failure"].notna().tolist() == [False, True, False]
    broken[0] = 0
    with pytest.warns(UserWarning, match="reads broken, calls, which changed"):
        rows = sweep(inverse, {"x": [1, 2, 3]}, out="out")
    assert rows.to_dict("list") == {"x": [1, 2, 3], "error": [-1, 0.5, 1]}
    assert calls == [1, 2, 3, 2]


def test_another_sweeps_folder_is_left_alone():
    first, second = (lambda x: x + 1), (lambda x: x + 2)  # On one line
    sweep(first, {"x": [1, 2]}, out="out")
    for function, options in [(second, {}), (abs, {}), (first, {"version": "new data"})]:
        with pytest.raises(InputError, match="another sweep"):
            sweep(function, {"x": [1, 2]}, out="out", **options)
    assert pd.read_csv("out/results.csv")["value"].tolist() == [2, 3]


def logged_product(x, y=1):
    with Path("log").open("a") as log:
        log.write(f"{x}×{y} ")
    return x * y


def test_a_folder_takes_any_grid_and_runs_only_what_is_new():
    sweep(logged_product, {"x": [1, 2], "y": [1]}, out="out")
    grown = sweep(logged_product, {"y": [5, 1], "x": np.array([2, 3, 1])}, out="out")
    assert grown["value"].tolist() == [10, 15, 5, 2, 3, 1]
    assert sweep(logged_product, [{"x": 3, "y": 5}] * 2, out="out")["value"].tolist() == [15, 15]
    assert Path("log").read_text().split() == ["1×1", "2×1", "2×5", "3×5", "1×5", "3×1", "3×5"]


def test_functions_in_a_grid_are_known_by_their_code_and_what_they_hold():
    def adding(amount):
        return lambda x: x + amount

    def apply(function):
        return function(1)

    sweep(apply, {"function": [adding(1), lambda x: -x]}, out="out")
    grown = sweep(apply, {"function": [adding(5), lambda x: 9 * x, partial(pow, 3), adding(1)]}, out="out")
    assert grown["value"].tolist() == [6, 9, 3, 2]


def times(x, factor=1):
    return x * getattr(factor, "k", factor)


def scaled(factor):
    def decorate(function):
        return wraps(function)(lambda x: factor * function(x))

    return decorate


@dataclass
class Config:
    k: int


@dataclass(frozen=True, slots=True)
class Frozen:
    k: int

    def __call__(self, x):
        return self.k * x


def with_class_attribute(factor):
    return type("Times", (), {"k": factor, "__call__": lambda self, x: self.k * x, "__module__": __name__})()


HOLDERS = {
    "keyword": lambda factor: partial(times, **({"factor": factor} if factor > 1 else {})),
    "decorator": lambda factor: scaled(factor)(times),
    "record": lambda factor: partial(times, factor=Config(factor)),
    "namespace": lambda factor: partial(times, factor=Namespace(k=factor)),
    "closure in a closure": lambda factor: (lambda inner: lambda x: inner(x))(lambda x: factor * x),
    "slots": Frozen,
    "class attribute": with_class_attribute,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("way", HOLDERS)
def test_a_change_in_what_a_function_holds_never_passes_unseen(way):
    for _ in range(2):
        sweep(HOLDERS[way](1), {"x": [1]}, out="out")
    with pytest.raises((InputError, UserWarning), match=r"changed|gained"):
        sweep(HOLDERS[way](3), {"x": [1]}, out="out")

    def apply(function):
        return function(1)

    sweep(apply, {"function": [HOLDERS[way](1)]}, out="in grid")
    assert sweep(apply, {"function": [HOLDERS[way](3), HOLDERS[way](1)]}, out="in grid")["value"].tolist() == [3, 1]


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_a_method_sets_on_its_object_is_no_setting():
    class Counter:
        calls = 0

        def count(self, x):
            self.calls += 1
            return x

    counter = Counter()
    for count in (1, 2):
        sweep(counter.count, {"x": range(count)}, out="out")
    assert counter.calls == 2


def test_classes_of_one_name_in_a_grid_are_told_apart():
    def apply(kind):
        return kind()(1)

    for factor in (2, 3):
        assert sweep(apply, {"kind": [type(with_class_attribute(factor))]}, out="out")["value"].tolist() == [factor]


def test_a_wrappers_settings_tell_envs_apart():
    def lowest_reward(env):
        return env.reward(-9)

    sweep(lowest_reward, {"env": [ClipReward(make("CBP-v0"), 1, 9)]}, out="out")
    assert sweep(lowest_reward, {"env": [ClipReward(make("CBP-v0"), 2, 9)]}, out="out")["value"].tolist() == [2]


def test_two_sweeps_cannot_share_a_folder():
    def from_another_thread(x):
        with ThreadPoolExecutor() as pool:
            return str(pool.submit(sweep, abs, [{"x": 1}], out="out").exception())

    assert "Another run is using out" in sweep(from_another_thread, {"x": [1]}, out="out")["value"][0]


@pytest.mark.slow
def test_workers_run_the_code_as_it_is_now_and_get_writable_arrays(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(Path.cwd())
    source = "def fill(array):\n    array[:] = {}\n    return array.mean()\n"
    Path("edited.py").write_text(source.format(1))
    edited = importlib.import_module("edited")
    grid = {"array": [np.zeros(300_000)] * 2}
    assert sweep(edited.fill, grid, jobs=2)["value"].tolist() == [1, 1]
    Path("edited.py").write_text(source.format(22))
    with pytest.raises(InputError, match=r"edited.py has changed since fill was read.*Reload"):
        sweep(edited.fill, grid, out="out")
    assert sweep(importlib.reload(edited).fill, grid, jobs=2)["value"].tolist() == [22, 22]
    del sys.modules["edited"]


def test_a_syntax_tree_has_one_digest_under_every_python():
    tree = ast.parse("def f(x, *, y=2):\n    'A docstring'\n    return [g(x).a + 0.5 for _ in y if 'text']")
    assert digest(outline(tree.body[0])) == "3ac8efa604a7ab34d7b2249d"


def test_a_function_with_no_source_is_known_by_its_name_with_a_warning():
    for amount in (1, 2):
        with pytest.warns(UserWarning, match="no source of the function.*name alone"):
            assert sweep(eval(f"lambda x: x + {amount}"), {"x": [1]}, out="out")["value"].tolist() == [2]


def test_envs_are_told_apart_by_their_problem():
    def optimum_of(env):
        return lambda scale: scale * solve(env).value

    for _ in range(2):
        assert sweep(optimum_of(make("CBP-v0")), {"scale": [1]}, out="bound")["value"][0] == solve("CBP-v0").value
        assert len(sweep(best_interval, {"env": [make("CBP-v0")]}, out="in grid")) == 1
    with pytest.raises(InputError, match="another sweep"):
        sweep(optimum_of(make("CBP-Base-v0")), {"scale": [1]}, out="bound")


def test_a_damaged_piece_is_computed_again():
    first = sweep(lambda x: x + 1, [{"x": 1}, {"x": 2}], out="out")
    next(Path("out/pieces").iterdir()).write_text("{")
    again = sweep(lambda x: x + 1, [{"x": 1}, {"x": 2}], out="out")
    assert again.equals(first)


def test_a_stored_sweep_of_format_1_is_read_and_not_run_again():
    shutil.copytree(Path(__file__).parents[1] / "data" / "sweep_format_1", "out")
    rows = sweep(static_instance, {"revenue_power": [0.5], "wear_power": [2], "corrective_cost": [5]}, out="out")
    assert rows["profit"][0] == pytest.approx(11.5263488, abs=1e-6)
    assert rows["mark"][0] == "only in the stored piece"


def test_text_stays_text_in_the_table():
    rows = sweep(lambda name: {"echo": name, "number": -1}, {"name": ["=1+1", "@home"]}, out="out")
    assert rows["echo"].tolist() == ["=1+1", "@home"]
    assert Path("out/results.csv").read_text().splitlines()[1:] == ["'=1+1,'=1+1,-1", "'@home,'@home,-1"]


@pytest.mark.parametrize("grid", [{"x": 3}, {"x": []}, {"x": "abc"}, [1, 2], {"x": range(10**4), "y": range(10**4)}])
def test_a_bad_grid_is_refused(grid):
    with pytest.raises(InputError, match="grid"):
        sweep(abs, grid)


@pytest.mark.slow
def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("cbp_baselines.sweeps.workers.CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # Held, and never listening.
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask scheduler answers at {address}"):
            sweep(abs, {"x": [1]}, scheduler=address, out="out")
    assert not Path("out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "instances", "profit", "gain"),
    [("static", 3750, (21.38, 0.02), (50.42, 0.5)), ("interval", 1875, (1.83, 0.01), (21.39, 0.2))],
)
def test_a_study_gives_the_papers_table_and_the_stored_one(name, instances, profit, gain, cbp):
    summary = cbp("study", name, "--out", "out", "--json")
    assert (summary["instances"], summary["failures"]) == (instances, 0)
    assert summary["mean_profit"] == pytest.approx(profit[0], abs=profit[1])
    assert summary["mean"] == pytest.approx(gain[0], abs=gain[1])
    assert "inferred" in summary["settings"]
    stored = pd.read_csv(Path(__file__).parents[2] / "baselines" / "results" / f"{name}.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out/table.csv"), stored, rtol=1e-3)
    assert stored["mean_profit"].to_numpy() == pytest.approx(stored["paper_mean_profit"].to_numpy(), abs=0.025)


def test_the_learning_studys_hardest_instance_is_the_papers():
    hardest = {"prior_cv": 2**0.5, "preventive_cost": 3, "horizon": 20, "failure_level": 10, "max_rate": 1}
    row = learning_instance(reoptimizations=1, wear_power=2, revenue_power=1, **hardest)
    assert row["regret_error"] < 0.1
    assert row["regret"] == pytest.approx(11.63, abs=0.5)
    assert math.prod(map(len, STUDIES["learning"].grid.values())) == 4050


@pytest.mark.slow
def test_the_figures_show_the_gains_that_the_paper_quotes(cbp):
    written = cbp("study", "figures", "--out", "out", "--json")["figures"]
    assert len(written) == 11 and all(Path(path).read_bytes().startswith(b"\x89PNG") for path in written)
    lifetime, robustness = (pd.read_csv(f"out/{name}/results.csv") for name in ("lifetime", "robustness"))
    assert lifetime["gain"].max() > 180 and lifetime["gain"].min() < 30
    assert lifetime["interval_gain"].max() > 25 and lifetime["interval_gain"].min() < 10
    assert robustness.query("revenue_power > wear_power")["regret"].abs().max() < 0.1
