import json
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy import stats

from cbp_agents import Comparison, compare, make_vec_env
from cbp_agents.catalogue import learner_of
from cbp_agents.comparing import shipped_runs
from cbp_baselines import evaluate
from cbp_gym import InputError
from cbp_gym.envs.unwrapping import problem_of, unwrap
from cbp_gym.registry import IDS

ID = "CBP-v0"
BOTH = [ID, "CBP-Base-v0"]
# It searches for a slope on the returns of unseeded resets, so its result rests on the task's seeding.
LEARNER = """
import time
import numpy as np

def search(task):
    envs = task.make_vec(20)
    best_return, best_slope = -np.inf, 0.0
    for _ in range(2):
        time.sleep(0.05)  # So that runs in two threads would draw in turns
        slope = np.random.uniform(0, 1.5)
        observations, _ = envs.reset()
        total = 0.0
        for _ in range(task.steps // 40):
            observations, rewards, *_ = envs.step(-slope * observations[:, :1])
            total += rewards.sum()
        best_return, best_slope = max((best_return, best_slope), (total, slope + total * 1e-5))
        task.report(lambda seen: -best_slope * seen[:, :1])
    return lambda seen: -best_slope * seen[:, :1]
"""


@pytest.fixture
def search():
    Path("mine.py").write_text(LEARNER)
    names = {"__name__": "__main__"}
    exec(LEARNER, names)
    return names["search"]


@pytest.fixture
def workers_without_torch(monkeypatch):
    """It is loaded here already. Importing it would be most of a new worker's time."""
    Path("no_torch").mkdir()
    Path("no_torch/torch.py").write_text("raise ImportError")
    monkeypatch.syspath_prepend(Path("no_torch").resolve())


def slow_down(observations):
    return -observations[:, :1]


def spend(steps):
    def learner(task):
        task.make_vec(steps).step(np.zeros((steps, 1)))
        return slow_down

    return learner


def without_time(result):
    return result.runs.drop(columns="cpu_seconds")


@pytest.mark.slow
def test_a_run_has_its_policys_score_and_a_point_for_each_report():
    def learner(task):
        env = task.make()
        task.report(lambda seen: 0 * seen[:, :1] - 1)
        for _ in range(7):
            env.step([0.0])
        return slow_down

    result = compare({"mine": learner}, ID, seeds=[3], steps=7)
    run = result.runs.iloc[0]
    assert run[["learner", "id", "seed", "steps", "over_budget"]].tolist() == ["mine", ID, 3, 7, False]
    assert (run["value"], run["skill"]) == (evaluate(slow_down, ID).value, evaluate(slow_down, ID).skill)
    assert result.curves[["steps", "value"]].to_numpy() == pytest.approx(np.array([[0, -1], [7, run["value"]]]))


def test_steps_count_however_the_envs_are_made_and_scoring_does_not():
    def learner(task):
        gym.make_vec(task.env_id, 3, vectorization_mode="sync").reset()
        own = gym.make_vec(task.env_id, 10)
        own.reset()
        own.set_arguments(base_rate=2)
        own.step(np.zeros((10, 1), np.float32))
        copies = make_vec_env(gym.wrappers.FrameStackObservation(task.make(), 2), 100)
        copies.reset()
        copies.step(np.zeros((100, 1)))
        evaluate(slow_down, task.env_id)
        task.report(slow_down)
        return slow_down

    assert compare({"mine": learner}, ID, seeds=1, steps=110).runs["steps"].tolist() == [110]


def test_steps_count_in_threads_and_in_envs_that_were_made_before():
    earlier = gym.make_vec(ID, 10)
    earlier.reset()

    def learner(task):
        earlier.step(np.zeros((10, 1), np.float32))
        with ThreadPoolExecutor() as pool:
            pool.submit(earlier.step, np.zeros((10, 1))).result()
        return slow_down

    assert compare({"mine": learner}, ID, seeds=2, steps=20).runs["steps"].tolist() == [20, 20]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_on_workers_a_learner_may_start_processes():
    def learner(task):
        envs = gym.make_vec(f"cbp_gym:{ID}", 2, vectorization_mode="async")
        envs.reset()
        envs.close()
        with multiprocessing.Pool(1) as pool:
            return spend(pool.apply(abs, [-10]))(task)

    assert compare({"mine": learner}, seeds=2, steps=10, jobs=2).runs["steps"].tolist() == [10, 10]


def test_a_learners_own_thread_may_report():
    def learner(task):
        with ThreadPoolExecutor() as pool:
            pool.submit(task.report, slow_down).result(timeout=120)
        return spend(10)(task)

    assert compare({"mine": learner}, seeds=1, steps=10).curves["steps"].tolist() == [0, 10]


@pytest.mark.slow
@pytest.mark.usefixtures("workers_without_torch")
def test_a_run_whose_process_dies_is_named_and_the_others_kept(search):
    def learner(task):
        return os._exit(3) if task.seed == 1 else search(task)

    with pytest.warns(UserWarning, match="seed 1: It failed. Its process died"):
        assert compare({"mine": learner}, seeds=3, steps=40, jobs=2).summary().loc["mine", "runs"] == 2


@pytest.mark.slow
def test_a_folder_is_not_resumed_for_another_class_or_budget():
    def with_class(chosen):
        return {"mine": lambda task: spend(chosen(10))(task)}

    compare(with_class(int), seeds=1, steps=10, out="out")
    for learners, steps in ((with_class(np.int8), 10), ({"ppo": "ppo"}, 1_000_000)):
        with pytest.raises(InputError, match="another sweep"):
            compare(learners, seeds=1, steps=steps, out="out")


@pytest.mark.slow
@pytest.mark.usefixtures("workers_without_torch")
def test_the_same_rows_come_from_one_process_two_and_a_threaded_worker(search):
    request = ({"mine": search}, BOTH)
    here = compare(*request, seeds=2, steps=400)
    assert here.runs["value"].nunique() == 4
    on_two = compare(*request, seeds=2, steps=400, jobs=2)
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        on_cluster = compare(*request, seeds=2, steps=400, scheduler=cluster.scheduler_address)
    for elsewhere in (on_two, on_cluster):
        pd.testing.assert_frame_equal(without_time(elsewhere), without_time(here))
        pd.testing.assert_frame_equal(elsewhere.curves, here.curves)


@pytest.mark.slow
def test_a_numpy_learner_needs_no_torch_and_resumes_after_a_kill(search):
    Path("job.py").write_text(
        "import sys, time, pathlib\nsys.modules['torch'] = None\nimport mine, cbp_agents\n"
        "def learner(task):\n"
        "    pathlib.Path(f'began-{task.seed}').touch(exist_ok=task.seed == 2)\n"
        "    while task.seed == 2 and not pathlib.Path('go').exists():\n"
        "        time.sleep(0.05)\n"
        "    return mine.search(task)\n"
        "cbp_agents.compare({'mine': learner}, seeds=3, steps=400, out='out')\n"
        "assert len(cbp_agents.compare({'ppo': 'ppo'}).curves) > 0\n"
    )
    with subprocess.Popen([sys.executable, "job.py"]) as job:
        while job.poll() is None and not Path("began-2").exists():
            time.sleep(0.05)
        job.send_signal(signal.SIGKILL)
    Path("go").touch()
    subprocess.run([sys.executable, "job.py"], check=True)
    whole = compare({"mine": search}, seeds=3, steps=400)
    assert pd.read_csv("out/runs.csv")["value"].tolist() == pytest.approx(whole.runs["value"].tolist(), rel=1e-12)


def test_a_folder_is_not_resumed_for_a_changed_learner_unless_every_run_failed():
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        compare({"mine": lambda task: 1 / 0}, seeds=1, steps=10, out="out")
    assert compare({"mine": spend(10)}, seeds=1, steps=10, out="out").runs["steps"].tolist() == [10]
    compare({"mine": spend(10), "other": spend(8)}, seeds=1, steps=10, out="out")
    pieces = sorted(Path("out/pieces").iterdir())
    with pytest.raises(InputError, match=r"the learner 'mine' reads steps, which changed.*a new name"):
        compare({"mine": spend(9), "other": spend(8)}, seeds=1, steps=10, out="out")
    assert sorted(Path("out/pieces").iterdir()) == pieces
    compare({"renamed": spend(9), "other": spend(8)}, seeds=1, steps=10, out="out")
    assert len(list(Path("out/pieces").iterdir())) == 3


def test_an_edit_to_a_learners_helper_earns_a_warning():
    def with_helper(helper):
        return {"mine": lambda task: spend(helper())(task)}

    compare(with_helper(lambda: 10), seeds=1, steps=10, out="out")
    with pytest.warns(UserWarning, match="helper, which changed"):
        compare(with_helper(lambda: 9), seeds=1, steps=10, out="out")


def test_runs_that_go_wrong_are_named_and_left_out_and_the_others_kept():
    learners = {
        "fine": spend(105),
        "greedy": spend(106),
        "crashes": lambda task: 1 / 0,
        "exits": lambda task: sys.exit(3),
        "forgets": lambda task: None,
        "misshapen": lambda task: lambda seen: seen,
        "uncounted": lambda task: slow_down,
    }
    with pytest.warns(UserWarning) as caught:
        result = compare(learners, ID, seeds=2, steps=100)
    causes = ["over the budget", "ZeroDivisionError", "exit", "returned no policy", "shape", "No step was counted"]
    for name, cause, warning in zip(list(learners)[1:], causes, caught, strict=True):
        assert re.match(f"'{name}' on CBP-v0, seed 0, 1: .*{cause}", str(warning.message))
    assert result.summary()["runs"].tolist() == [2, 0, 0, 0, 0, 0, 2]
    assert result.runs["over_budget"].tolist() == [False] * 2 + [True] * 2 + [False] * 10
    assert result.runs["skill"][2] == result.runs["skill"][0]
    with pytest.warns(UserWarning, match="without the seeds"):
        assert list(result.to_rliable()) == ["fine", "uncounted"]


def made_up(skills):
    rows = [
        {"learner": learner, "id": f"id {column}", "seed": seed, "skill": skill, "over_budget": False}
        for learner, table in skills.items()
        for (seed, column), skill in np.ndenumerate(table)
    ]
    return Comparison(pd.DataFrame(rows), pd.DataFrame())


@pytest.mark.parametrize("shape", [(5, 1), (5, 3), (3, 2), (8, 4)])
def test_the_aggregates_match_a_direct_computation(shape):
    random = np.random.default_rng(0)
    skills = {"a": random.random(shape).round(1), "b": random.random(shape).round(1)}
    result = made_up(skills)
    line = result.summary().loc["a"]
    pooled = np.sort(skills["a"], axis=None)
    assert line["interquartile_mean"] == pytest.approx(pooled[pooled.size // 4 : pooled.size - pooled.size // 4].mean())
    wins = stats.mannwhitneyu(skills["a"], skills["b"]).statistic / shape[0] ** 2
    assert (line["beats b"], result.summary().loc["b", "beats a"]) == pytest.approx((wins.mean(), 1 - wins.mean()))
    resampled = np.take_along_axis(skills["a"][None], random.integers(shape[0], size=(20_000, *shape)), axis=1)
    means = stats.trim_mean(resampled.reshape(20_000, -1), 0.25, axis=1)
    assert [line["low"], line["high"]] == pytest.approx(np.percentile(means, [2.5, 97.5]), abs=0.04)
    assert np.array_equal(result.to_rliable()["b"], skills["b"])


def test_one_seed_has_no_interval():
    assert made_up({"a": np.ones((1, 3))}).summary().loc["a", ["low", "high"]].isna().all()


def test_shipped_runs_cover_every_id_and_come_from_todays_settings():
    document = json.loads((Path(shipped_runs.__file__).parents[1] / shipped_runs.FILE_NAME).read_text())
    large_fleets = ["CBP-Fleet10-v0", "CBP-Fleet100-v0"]
    ids = {
        "ppo": IDS,
        "sac": [env_id for env_id in IDS if problem_of(env_id).has_levels and env_id not in large_fleets],
        "model-based": ["CBP-v0", "CBP-Base-v0", "CBP-Fleet-v0", "CBP-FleetAsym-v0", *large_fleets],
    }
    assert {(run["learner"], run["id"], run["seed"], run["digest"]) for run in document["runs"]} == {
        (algo, env_id, seed, learner_of(algo).settings_for(unwrap(env_id), 1_000_000).digest())
        for algo, env_ids in ids.items()
        for env_id in env_ids
        for seed in range(5)
    }


def test_a_shipped_run_is_within_the_budget_and_needs_no_training(monkeypatch):
    monkeypatch.setattr("stable_baselines3.PPO.learn", None)
    result = compare({"theirs": "PPO"}, [ID, "CBP-Safe-v0"])
    assert result.runs["shipped"].all() and result.runs["steps"].between(950_000, 1_000_000).all()
    last_points = result.curves.groupby(["id", "seed"], sort=False).last()
    assert last_points["gap"].tolist() == result.runs["gap"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "env_id"), [("ppo", ID), ("ppo", "CBP-Safe-v0"), ("sac", ID)])
def test_a_tuned_learner_keeps_any_other_budget(algo, env_id):
    result = compare({algo: algo}, env_id, seeds=1, steps=1000)
    assert 900 < result.runs["steps"][0] <= 1000
    assert len(result.curves) == 11 and not result.runs["shipped"][0]


@pytest.mark.slow
def test_the_command_writes_a_report_and_names_stay_text(cbp, search):
    name = r"=<b>50%_of $x$ & \input{y}"
    document = cbp(
        "compare", *BOTH, "--learner", f"{name}=mine:search", "--steps", 400, "--seeds", 2, "--out", "out", "--json"
    )
    assert [line["learner"] for line in document["summary"]] == [name]
    assert "No runs of ppo ship" in document["notices"][0]
    assert (
        r"=\textless{}b\textgreater{}50\%\_of \$x\$ \& \textbackslash{}input\{y\}" in Path("out/table.tex").read_text()
    )
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;50%" in page and "<b>" not in page and page.count("<img") == 2
    for table in ("runs", "curves", "results"):
        assert set(pd.read_csv(f"out/{table}.csv")["learner"]) == {f"'{name}"}


@pytest.mark.slow
def test_the_command_sets_the_shipped_runs_beside_a_learner(cbp):
    Path("rules.py").write_text("def rule(task):\n    return lambda seen: -seen[:, :1]\n")
    printed = cbp("compare", "--learner", "rules:rule").stdout
    assert "beats ppo" in printed and "beats sac" in printed and printed.count("No step was counted") == 1
    assert "beats" not in cbp("compare", "--learner", "rules:rule", "--alone", "--seeds", 1).stdout.lower()


def test_the_table_gives_median_gaps_and_marks_what_is_left_out():
    with pytest.warns(UserWarning):
        table = compare({"mine": lambda task: spend(10)(task) if task.seed else None}, seeds=3, steps=10).to_latex()
    assert r"CBP-v0 & $11.526$ & $9.35$ & $9.01$ $[9.01, 9.01]$$^{\ast}$ \\" in table
    assert "left out" in table and "3 seeds (0 to 2), each with a budget of 10 steps" in table


@pytest.mark.parametrize(
    ("learners", "request_", "cause"),
    [
        ([slow_down], {}, "must be a dict"),
        ({"mine": 3}, {}, "must be a function"),
        ({"mine": "td3"}, {}, "Unknown learner"),
        ({1: slow_down}, {}, "must be text"),
        ({"ppo": "ppo"}, {"envs": [ID, f"cbp_gym:{ID}"]}, "twice"),
        ({"ppo": "ppo"}, {"envs": gym.make_vec(ID)}, "a single Gymnasium env"),
        ({"ppo": "ppo"}, {"envs": {"pair": (ID, "CBP-Fleet-v0")}}, "No policy fits both envs of 'pair'"),
        ({"ppo": "ppo"}, {"envs": {"three": (ID, ID, ID)}}, "A pair of envs"),
        ({"ppo": "ppo"}, {"envs": {"typo": "CBP-v9"}}, "CBP-v9"),
        ({"ppo": "ppo"}, {"envs": []}, "at least one"),
        ({"ppo": "ppo"}, {"seeds": [1, 1]}, "repeat"),
        ({"ppo": "ppo"}, {"seeds": 0}, "seeds must be"),
        ({"ppo": "ppo"}, {"steps": 0.5}, "steps must be"),
    ],
)
def test_a_wrong_request_is_refused_before_any_run(learners, request_, cause):
    with pytest.raises(InputError, match=cause):
        compare(learners, **request_)
