"""A comparison that grows with a paper: more runs, other envs, references, kept policies, and its table."""

import sys
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.wrappers import FrameStackObservation, StickyAction

from cbp_agents import compare, pretrained
from cbp_agents.comparing import restating
from cbp_baselines import OptimalPolicy, evaluate, solve
from cbp_baselines.progress import progress_bar
from cbp_baselines.scoring import score as scoring
from cbp_gym import InputError, make

ID = "CBP-v0"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def drawing(most):
    def learner(task):
        with Path("log").open("a") as log:
            log.write(f"{most},{task.env_id},{task.seed} ")
        task.make().step([0.0])
        slope = np.random.uniform(0, most)  # noqa: NPY002
        return lambda seen: -slope * seen.reshape(len(seen), -1)[:, -3:-2]

    return learner


@pytest.mark.slow
def test_a_folder_grows_by_seeds_ids_and_learners_and_runs_each_run_once():
    one, both = {"a": drawing(1)}, {"b": drawing(2), "a": drawing(1)}
    ids = ["CBP-Base-v0", ID]
    for learners, envs, seeds in [(one, ID, 2), (one, ID, 3), (one, ids, 3), (both, ids, 3)]:
        grown = compare(learners, envs, seeds=seeds, steps=1, out="out")
    runs = Path("log").read_text().split()
    assert len(runs) == len(set(runs)) == 12
    whole = compare(both, ids, seeds=3, steps=1)
    pd.testing.assert_frame_equal(*(each.runs.drop(columns="cpu_seconds") for each in (grown, whole)))
    pd.testing.assert_frame_equal(grown.curves, whole.curves)
    assert grown.to_latex() == whole.to_latex()


def test_a_folder_of_shipped_runs_takes_a_learner():
    compare({"ppo": "ppo"}, seeds=1, out="out")
    assert compare({"ppo": "ppo", "a": drawing(1)}, seeds=1, out="out").runs["shipped"].tolist() == [True, False]


def test_all_runs_on_an_env_are_set_against_the_best_optimum_that_is_known(monkeypatch):
    learners = {"a": drawing(1)}
    loose = SimpleNamespace(value=13.0, error=0.0, is_bound=True, caveat=None)
    with monkeypatch.context() as patch:
        patch.setattr(scoring, "optimum_or_bound", lambda problem: loose)
        patch.setattr(restating, "optimum_or_bound", lambda problem: loose)
        assert compare(learners, seeds=1, steps=1, out="out").runs["optimum"].tolist() == [13]
    expected = compare(learners, seeds=2, steps=1)
    for _ in ("with the optimum at hand", "with only the bound, as in a new cache"):
        grown = compare(learners, seeds=2, steps=1, out="out")
        pd.testing.assert_frame_equal(*(each.runs.drop(columns="cpu_seconds") for each in (grown, expected)))
        pd.testing.assert_frame_equal(grown.curves, expected.curves)
        monkeypatch.setattr(restating, "optimum_or_bound", lambda problem: loose)


class Blurred(gym.ObservationWrapper):
    def __init__(self, env, noise):
        super().__init__(env)
        self.sigma = noise
        self.random = np.random.default_rng(0)

    def observation(self, observation):
        return (observation + self.random.normal(0, self.sigma, 3)).astype(np.float32)


def test_a_learner_trains_on_one_env_and_is_scored_on_another():
    worn = make(ID, base_rate=2)
    envs = {"nominal": ID, "mismatch": (ID, worn), "made": lambda: make(ID, base_rate=2)}

    def model_based(task):
        env = task.make()
        env.step([0.0])
        return OptimalPolicy(env)

    result = compare({"mine": model_based, "optimal": "optimal"}, envs, seeds=1, steps=1)
    expected = [evaluate(OptimalPolicy(built), scored).value for built, scored in [(ID, ID), (ID, worn), (worn, worn)]]
    assert result.runs["value"].tolist() == expected * 2
    assert result.runs["optimum"].tolist()[:3] == [solve(ID).value, solve(worn).value, solve(worn).value]
    assert result.runs[["steps", "reference"]].to_numpy().tolist() == [[1, False]] * 3 + [[0, True]] * 3


@pytest.mark.slow
@pytest.mark.usefixtures("few_importance_episodes")
def test_wrapped_envs_are_copied_with_their_own_noise_and_are_known_by_their_settings():
    first_observations = []

    def learner(task):
        envs = task.make_vec(2, autoreset_mode="SameStep")
        first_observations.extend([*envs.reset()[0], task.make().reset()[0]])
        envs.step(np.zeros((2, 1), np.float32))
        return lambda seen: -seen[:, -1, :1]

    def envs(noise):
        return {"blurred": FrameStackObservation(Blurred(make(ID, n_intervals=2), noise), 2)}

    (run,) = compare({"mine": learner}, envs(0.1), seeds=1, steps=2, out="out").runs.itertuples()
    assert (run.steps, run.method) == (2, "rollout")
    assert len({each.tobytes() for each in first_observations}) == 3
    with pytest.raises(InputError, match="the env to train on of 'blurred' has changed"):
        compare({"mine": learner}, envs(0.2), seeds=1, steps=2, out="out")


@pytest.mark.slow
@pytest.mark.usefixtures("few_importance_episodes")
def test_tuned_learners_and_references_meet_the_wrappers():
    env = make(ID, n_intervals=2)
    sticky = StickyAction(env, 0.9)
    runs = compare({"ppo": "ppo", "optimal": "optimal"}, {"s": (env, sticky)}, seeds=1, steps=64).runs
    assert runs["method"].tolist() == ["rollout"] * 2 and runs["notices"].tolist() == [[], []]
    assert runs["value"][1] == evaluate(OptimalPolicy(env), sticky, method="rollout").value


def test_a_dict_of_other_values_means_its_keys():
    assert compare({"ppo": "ppo"}, {ID: "the usual", "CBP-Base-v0": 2}, seeds=1).ids == [ID, "CBP-Base-v0"]
    assert compare({"ppo": "ppo"}, (ID, "CBP-Base-v0"), seeds=1).ids == [ID, "CBP-Base-v0"]


def test_an_agent_from_another_env_earns_a_notice_unless_the_pair_asks_for_it():
    def learner(task):
        task.make().step([0.0])
        return pretrained("ppo", ID)

    other = make(ID, base_rate=2)
    envs = {"alone": other, "pair": (ID, other)}
    with pytest.warns(UserWarning, match="on alone.*trained on other arguments"):
        runs = compare({"mine": learner}, envs, seeds=1, steps=1).runs
    assert runs.set_index("id")["notices"].map(len).to_dict() == {"alone": 1, "pair": 0}


@pytest.mark.usefixtures("blank_figures")
def test_with_no_run_scored_no_optimum_is_quoted(cbp):
    Path("broken.py").write_text("def learn(task):\n    raise RuntimeError('boom')\n")
    printed = cbp("compare", "--learner", "broken.py:learn", "--alone", "--seeds", 1).stdout
    assert "boom" in printed and "The optimum is" not in printed


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"out": "out", "jobs": 2}])
def test_a_kept_policy_earns_its_runs_score(options):
    request = ({"a": drawing(1), "ppo": "ppo", "fixed": "fixed-rate"}, ID)
    result = compare(*request, seeds=1, steps=64, keep_policies=True, **options)
    if options:
        result = compare(*request, seeds=2, steps=64, out="out")
        with pytest.raises(InputError, match=r"was not kept.*keep_policies=True"):
            result.policy("a", ID, 1)
    for run in result.runs.query("seed == 0").itertuples():
        assert evaluate(result.policy(run.learner, ID, 0), ID).value == pytest.approx(run.value, abs=1e-9)
    with pytest.raises(InputError, match="There is no run of 'b'"):
        result.policy("b", ID, 0)


def test_a_run_that_breaks_the_cap_counts_with_no_skill():
    def holding(rule):
        return lambda task: task.make().step([0.0]) and rule

    env = make("CBP-Safe-v0", revenue={"power": 2}, wear={"power": 0.5})
    learners = {"flat": holding(lambda o: 1 + 0 * o[:, :1]), "careful": holding(lambda o: np.sign(0.7 - o[:, :1]))}
    with pytest.warns(UserWarning, match="'flat'.*breaks the cap"):
        result = compare(learners, {"capped": env}, seeds=2, steps=1)
    assert result.runs["skill"][0] > 0.5
    assert result.summary().loc["flat", ["interquartile_mean", "beats careful"]].tolist() == [0, 0]
    assert result.to_rliable()["flat"].tolist() == [[0], [0]]
    assert r"$0.000$ $[0.000, 0.000]$$^{\ddagger}$" in result.to_latex()


def test_the_command_studies_a_mismatch_and_marks_a_cost_of_stepping(cbp):
    flags = (
        "--learner optimal --seeds 1 --set n_intervals=2 --score-on react_to_shocks=false --score-on CBP-v0 --out out"
    )
    printed = " ".join(cbp("compare", ID, *flags.split()).stdout.split())
    runs = pd.read_csv("out/runs.csv")
    assert runs["id"].tolist() == [f"CBP-v0, n_intervals=2, scored on {each}" for each in ("react_to_shocks=false", ID)]
    periodic = make(ID, n_intervals=2, react_to_shocks=False)
    assert runs["attainable"][0] == pytest.approx(evaluate(OptimalPolicy(periodic), periodic).attainable)
    for text in (printed, Path("out/report.html").read_text("utf-8")):
        assert "gap to attainable" in text and "(6.45% of the optimum)" in text
    assert r"costs 6.45\%" in " ".join(Path("out/table.tex").read_text().replace("}", " ").split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "name"),
    [
        ("benchmark CBP-v0 --algo none", "compare CBP-v0", "results.json"),
        ("compare CBP-v0", "benchmark CBP-v0 --algo none", "results.json"),
        ("compare CBP-v0", "leaderboard", "runs.csv"),
        ("solve CBP-v0", "advise CBP-v0 --wear 3 --time-left 5", "policy.csv"),
        ("advise CBP-v0 --wear 3 --time-left 5", "solve CBP-v0", "policy.csv"),
    ],
)
@pytest.mark.usefixtures("blank_figures")
def test_no_command_writes_over_anothers_file(first, second, name, cbp):
    for _ in range(2):
        cbp(*first.split(), "--out", "out")
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    assert f"{name} was made by `cbp {first.split()[0]}`" in cbp(*second.split(), "--out", "out", status=2).stderr
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before


def test_a_users_own_table_is_not_written_over(cbp):
    Path("table.tex").write_text("mine")
    assert "table.tex was made by something else" in cbp("compare", "--out", ".", status=2).stderr
    assert Path("table.tex").read_text() == "mine"


def test_of_two_writers_of_one_data_set_the_later_is_refused(cbp, monkeypatch):
    from cbp_agents.comparing import dataset

    collect = dataset.collect
    monkeypatch.setattr(dataset, "collect", lambda *given: Path("data.npz").write_text("theirs") and collect(*given))
    assert "data.npz" in cbp("dataset", ID, "fixed-rate", "--episodes", 2, "--npz", "data.npz", status=2).stderr
    assert Path("data.npz").read_text() == "theirs"


def test_a_notebook_gets_its_progress_as_one_line_of_text(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    with progress_bar("Work", 4, done=1) as show:
        show(4)
    assert [line.strip() for line in capsys.readouterr().err.split("\r")] == ["", "Work: 25%", "Work: 100%"]
