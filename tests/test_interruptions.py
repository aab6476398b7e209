"""Work that is interrupted, or meets a damaged disk, loses nothing that had finished."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Thread

import dask
import psutil
import pytest
from distributed import LocalCluster
from numba.core.caching import IndexDataCacheFile

import cbp_gym
from cbp_agents import load, pretrained, save
from cbp_agents.comparing import benchmark
from cbp_baselines import sweep
from cbp_baselines.sweeps import pieces, workers
from cbp_baselines.sweeps.store import SweepStore
from cbp_gym import InputError, files
from cbp_gym.dynamics.compiler import compiled


def new_kernel():
    """The same kernel each time, as a new process would have it."""
    source = Path("kernel.py").resolve()
    if not source.exists():
        source.write_text("def double(number):\n    return 2 * number\n")
    names = {"__name__": __name__}
    exec(compile(source.read_text(), source, "exec"), names)
    return compiled(names["double"])


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_file_costs_one_compile(pattern):
    first = new_kernel()
    first(1)
    for path in Path(first.stats.cache_path).glob(f"kernel.{pattern}"):
        path.write_bytes(b"")
    again, later = new_kernel(), new_kernel()
    assert (again(2), later(3)) == (4, 6)
    assert (len(again.stats.cache_hits), len(later.stats.cache_hits)) == (0, 1)


def test_a_full_cache_only_costs_the_compile(monkeypatch):
    def no_space(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", no_space)
    assert new_kernel()(4) == 8


def test_two_saves_into_one_folder_leave_one_whole_agent(monkeypatch):
    write_file = files.write_file

    def slowly(path, content):
        write_file(path, content)
        time.sleep(0.05)

    monkeypatch.setattr(files, "write_file", slowly)
    agents = [pretrained("ppo", name) for name in ("CBP-v0", "CBP-BangBang-v0")]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(save, agents, ["agent"] * 2))
    assert load("agent").cbp_training in [agent.cbp_training for agent in agents]
    assert len(list(Path("agent").iterdir())) == 2


def test_a_benchmark_keeps_the_agents_that_finished(cbp, monkeypatch):
    trained = benchmark.trained

    def until_the_second_seed(algo, scenario, seed, *others, **options):
        if seed == 1:
            raise KeyboardInterrupt
        return trained(algo, scenario, seed, *others, **options)

    monkeypatch.setattr(benchmark, "trained", until_the_second_seed)
    cbp("benchmark", "--algo", "ppo", "--seeds", 2, "--steps", 1, "--jobs", 1, "--out", "out", status=130)
    assert load("out/ppo-seed-0").cbp_training["seed"] == 0


def test_a_sweep_passes_on_an_interrupt_from_compiled_code():
    def interrupted(x):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        sweep(interrupted, {"x": [1, 2]})


# Instance 0 finishes. The others enter compiled code that never returns, and never lets go of the interpreter's lock.
ENDLESS_SWEEP = """
import pathlib, signal, numba
from cbp_baselines import sweep

def endless(x):
    if x > 0:
        collatz = numba.njit("int64(int64)")(cycle)
        pathlib.Path(f"begun-{x}").touch()
        collatz(x)
    return x

def cycle(number):
    while number != 0:
        number = 3 * number + 1 if number % 2 else number // 2
    return number

signal.signal(signal.SIGINT, signal.default_int_handler)
sweep(endless, {"x": range(COUNT)}, jobs=JOBS, out="out")
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
@pytest.mark.parametrize(
    ("send", "signal_", "jobs", "instances"),
    [
        (os.kill, signal.SIGKILL, 3, 2),  # Which leaves workers idle
        (os.kill, signal.SIGTERM, 2, 6),
        (os.killpg, signal.SIGINT, 2, 6),  # As a terminal sends Ctrl-C
    ],
)
def test_a_stopped_sweep_keeps_its_rows_and_leaves_no_process(send, signal_, jobs, instances):
    Path("job.py").write_text(ENDLESS_SWEEP.replace("COUNT", str(instances)).replace("JOBS", str(jobs)))
    parent = psutil.Popen([sys.executable, "job.py"], start_new_session=True, stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: Path("begun-1").exists() and Path("out/pieces/0000000.json").exists())
        family = [parent, *parent.children(recursive=True)]
        assert len(family) > jobs
        send(parent.pid, signal_)
        wait_until(lambda: not any(map(is_running, family)))
    finally:
        with suppress(ProcessLookupError):
            os.killpg(parent.pid, signal.SIGKILL)
    assert parent.wait() == -signal_
    assert files.read_json("out/pieces/0000000.json", 1)["rows"] == {"0": {"value": 0}}


@pytest.mark.slow
def test_an_interrupt_while_a_piece_is_stored_ends_the_workers(monkeypatch):
    def interrupted(store, rows):
        workers_seen.append(psutil.Process(rows[0]["value"]))
        raise KeyboardInterrupt

    workers_seen = []
    monkeypatch.setattr(SweepStore, "add", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:  # Whose traceback keeps the sweep's frames, as a notebook would.
        sweep(lambda x: time.sleep(600 * x) or os.getpid(), {"x": range(4)}, jobs=2, out="out")
    assert caught.traceback and not is_running(workers_seen[0])


def test_slow_instances_are_stored_before_their_piece_ends(monkeypatch):
    def until_the_third(x):
        if x == 2:
            raise KeyboardInterrupt
        return x

    monkeypatch.setattr(pieces, "PIECE_SECONDS", -1)
    with pytest.raises(KeyboardInterrupt):
        sweep(until_the_third, {"x": range(2000)}, out="out")
    assert sorted(path.name for path in Path("out/pieces").iterdir()) == ["0000000.json", "0000001.json"]


@pytest.mark.slow
def test_what_workers_cut_off_a_slow_piece_is_run_once():
    def slow_at_first(x, log):
        with log.open("a") as file:
            file.write(f"{x} ")
        time.sleep(1.1 * pieces.PIECE_SECONDS if x in (0, 4) else 0)
        return -x

    rows = sweep(slow_at_first, {"x": range(600), "log": [Path("log").resolve()]}, jobs=2, out="out")
    assert rows["value"].tolist() == [-x for x in range(600)]
    assert sorted(map(int, Path("log").read_text().split())) == list(range(600))
    assert list(files.read_json("out/pieces/0000000.json", 1)["rows"]) == ["0"]


@pytest.fixture
def cluster():
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as started:
        yield started


@pytest.mark.slow
def test_an_interrupted_sweep_leaves_no_task_on_the_cluster(cluster, monkeypatch):
    def interrupted(store, rows):
        assert len(cluster.scheduler.tasks) == 200
        raise KeyboardInterrupt

    monkeypatch.setattr(SweepStore, "add", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sweep(lambda x: time.sleep(min(x, 1)), {"x": range(200)}, scheduler=cluster.scheduler_address, out="out")
    wait_until(lambda: not cluster.scheduler.tasks)


@pytest.mark.slow
def test_a_worker_with_another_version_adds_no_row(cluster, monkeypatch):
    monkeypatch.setattr(cbp_gym, "__version__", "9.9")
    with pytest.warns(UserWarning, match=r"A worker has cbp-gym 0\..*the sweep 9\.9"):
        sweep(lambda x: x, {"x": [1]}, scheduler=cluster.scheduler_address, out="out")
    assert not Path("out/pieces").exists()


@pytest.mark.slow
def test_a_sweep_reports_the_loss_of_its_scheduler(monkeypatch):
    add = SweepStore.add

    def add_and_lose_the_scheduler(store, rows):
        add(store, rows)
        cluster.sync(cluster.scheduler.close)

    monkeypatch.setattr(SweepStore, "add", add_and_lose_the_scheduler)
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),  # Closing the cluster waits this long.
        LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as cluster,
        pytest.raises(InputError, match="scheduler no longer answers"),
    ):
        sweep(lambda x: time.sleep(0.5), {"x": range(100)}, scheduler=cluster.scheduler_address, out="out")
    assert list(Path("out/pieces").iterdir())


@pytest.mark.slow
def test_a_sweep_reports_the_loss_of_its_last_worker(cluster, monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "WORKER_SECONDS", 1)
    begun = tmp_path / "begun"

    def slow(x):
        begun.touch()
        time.sleep(1)
        return x

    def take_the_worker_away():
        while not begun.exists():
            time.sleep(0.05)
        cluster.scale(0)

    Thread(target=take_the_worker_away, daemon=True).start()
    with pytest.raises(InputError, match="has had no worker"):
        sweep(slow, {"x": range(30)}, scheduler=cluster.scheduler_address)


@dataclass(frozen=True)
class Config:
    factor: int


FACTOR = 1
CONFIG = Config(1)
CALLS = 0


def in_a_generator(x):
    return sum(FACTOR * x for _ in range(1))


def in_a_record(x):
    return CONFIG.factor * x


def counted(x):
    global CALLS
    CALLS += 1
    return FACTOR * x


@pytest.mark.parametrize("function", [in_a_generator, in_a_record, counted])
def test_a_sweep_resumes_until_a_constant_that_it_names_changes(function, monkeypatch):
    for _ in range(2):
        assert sweep(function, {"x": [3]}, out="out")["value"].tolist() == [3]
    monkeypatch.setitem(globals(), "FACTOR", 100)
    monkeypatch.setitem(globals(), "CONFIG", Config(100))
    with pytest.raises(InputError, match=r"reads (FACTOR|CONFIG), which changed"):
        sweep(function, {"x": [3]}, out="out")


# It prints what becomes of a sweep of each function. SETTING is the value that they all reach in some way.
WAYS_TO_READ = """
import dataclasses, fractions, functools, os, warnings
import numpy as np, pandas as pd
import config
from cbp_baselines import sweep
from cbp_gym import InputError

VALUE = config.FACTOR = int(os.environ["SETTING"])
SHARE = fractions.Fraction(VALUE, 7)
NAMES = {"a", "b", "c", "d", str(VALUE)}
RECORD = dataclasses.make_dataclass("Record", ["names"], frozen=True)(frozenset(NAMES))
LONG = np.insert(np.zeros(5000), 2500, VALUE)
TABLE = pd.DataFrame({"long": LONG})

class Costs:
    failure = VALUE

class Private:
    _failure = VALUE

class Machine:
    def __init__(self, rates):
        self.rates = rates
    def __call__(self, x):
        return self.rates[0]

MACHINE = Machine([VALUE])
cached = functools.cache(lambda: VALUE)
with_default = lambda value=VALUE: value
with_closure = (lambda value: lambda: value)(VALUE)
functions = {
    "module": lambda x: config.FACTOR,
    "class": lambda x: Costs.failure,
    "private": lambda x: Private._failure,
    "fraction": lambda x: float(SHARE),
    "record": lambda x: len(RECORD.names),
    "cached": lambda x: cached(),
    "default": lambda x: with_default(),
    "closure": lambda x: with_closure(),
    "set": lambda x: len(NAMES),
    "array": lambda x: LONG.sum(),
    "table": lambda x: TABLE["long"].sum(),
    "object": lambda x: MACHINE(x),
    "callable": MACHINE,
}
warnings.simplefilter("error", UserWarning)
for name, function in functions.items():
    try:
        sweep(function, {"x": [1]}, out=name)
        print("runs")
    except (InputError, UserWarning) as error:
        print(type(error).__name__)
"""


@pytest.mark.slow
def test_a_new_process_resumes_quietly_until_a_value_changes_however_it_is_read(python):
    Path("config.py").touch()
    for hash_seed in "12":
        assert python(WAYS_TO_READ, SETTING="1", PYTHONHASHSEED=hash_seed).split() == ["runs"] * 13
    assert python(WAYS_TO_READ, SETTING="2").split() == ["InputError"] * 5 + ["UserWarning"] * 8


@pytest.mark.slow
def test_an_edit_to_any_of_the_users_files_earns_a_warning_that_names_it(python):
    script = (
        "import warnings\nfrom cbp_baselines import sweep\nwarnings.showwarning = lambda text, *_: print(text)\n"
        "def read(x):\n    import config\n    return config.FACTOR\nsweep(read, {'x': [1]}, out='out')"
    )
    Path("config.py").write_text("FACTOR = 1")
    assert python(script) == python(script) == ""
    Path("config.py").write_text("FACTOR = 20")
    assert "config.py changed since out was begun" in python(script)


def test_a_sweep_warns_of_rows_from_another_version(monkeypatch):
    sweep(in_a_record, {"x": [3]}, out="out")
    monkeypatch.setattr(cbp_gym, "__version__", "9.9")
    with pytest.warns(UserWarning, match=r"rows from cbp-gym 0\..*this is 9\.9"):
        sweep(in_a_record, {"x": [3]}, out="out")
