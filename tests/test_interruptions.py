"""Work that is interrupted, or meets a damaged disk, loses nothing that had finished."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from threading import Thread

import pytest
from distributed import LocalCluster
from numba.core.caching import IndexDataCacheFile

import cbp_gym
from cbp_agents import load, pretrained, save
from cbp_agents.comparing import benchmark
from cbp_baselines import sweep
from cbp_baselines.studies import workers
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
    cbp("benchmark", "--algo", "ppo", "--seeds", 2, "--steps", 1, "--out", "out", status=130)
    assert load("out/ppo-seed-0").cbp_training["seed"] == 0


def test_a_sweep_passes_on_an_interrupt_from_compiled_code():
    def interrupted(x):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        sweep(interrupted, {"x": [1, 2]})


def test_a_sweep_reports_the_loss_of_its_last_worker(monkeypatch, tmp_path):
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

    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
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


def in_a_helper(x):
    return counted(x)


@pytest.mark.parametrize("function", [in_a_generator, in_a_record, in_a_helper])
def test_a_sweep_resumes_until_a_constant_in_its_reach_changes(function, monkeypatch):
    for _ in range(2):
        assert sweep(function, {"x": [3]}, out="out")["value"].tolist() == [3]
    monkeypatch.setitem(globals(), "FACTOR", 100)
    monkeypatch.setitem(globals(), "CONFIG", Config(100))
    with pytest.raises(InputError, match=r"reads (FACTOR|CONFIG), which changed"):
        sweep(function, {"x": [3]}, out="out")


def test_a_sweep_warns_of_rows_from_another_version(monkeypatch):
    sweep(in_a_record, {"x": [3]}, out="out")
    monkeypatch.setattr(cbp_gym, "__version__", "9.9")
    with pytest.warns(UserWarning, match=r"rows from cbp-gym 0\..*this is 9\.9"):
        sweep(in_a_record, {"x": [3]}, out="out")
