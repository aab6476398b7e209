"""Write a release's data: `python store.py RELEASE PART...`, with that release's packages on the path.

This is run once for each release, and its data are never written again.
"""

import contextlib
import json
import os
import pickle
import pkgutil
import shlex
import shutil
import sys
import tempfile
import zipfile
from dataclasses import replace

import numpy as np
import test_released_episodes as episodes
import test_released_results as results
from typer.testing import CliRunner

import cbp_agents
import cbp_baselines
import cbp_cli
import cbp_gym
from cbp_baselines import stored_optima

SMALL = "--set failure_level=3 --set horizon=4"
COMMANDS = [
    "list",
    "solve CBP-Safe-v0",
    "solve CBP-Memory-v0",
    "solve CBP-Context-v0 --set n_contexts=4",
    "solve stored/inspected.toml",
    "evaluate CBP-v0 stored/ppo",
    "evaluate CBP-v0 stored/ppo --stochastic",
    "evaluate CBP-v0 stored/ppo --method simulation --episodes 2000",
    "evaluate CBP-v0 stored/ppo.zip",
    "evaluate CBP-v0 fixed-rate --set react_to_shocks=false --set n_intervals=5",
    "evaluate CBP-v0 optimal --set n_rates=3",
    "evaluate CBP-Safe-v0 optimal",
    "evaluate CBP-Safe-v0 optimal --set react_to_shocks=false",
    "evaluate CBP-Context-v0 optimal --set n_contexts=4",
    "evaluate CBP-Context-v0 optimal --set n_contexts=4 --set react_to_shocks=false",
    "evaluate CBP-Memory-v0 fixed-rate",
    "evaluate CBP-Memory-v0 optimal --episodes 2000",
    "evaluate CBP-Memory-v0 stored/recurrent-ppo --episodes 500",
    f"evaluate CBP-Unknown-v0 optimal {SMALL} --set n_intervals=4 --set react_to_shocks=false",
    f"evaluate CBP-Fleet-v0 optimal {SMALL}",
    f"evaluate CBP-Fleet-v0 price {SMALL} --set react_to_shocks=false --episodes 2000",
    "evaluate CBP-Fleet10-v0 fixed-rate",
    "interval CBP-v0",
    "interval CBP-v0 --inspect-every 4",
    "advise CBP-v0 --wear 6 --time-left 9",
    "advise CBP-BangBang-v0 --wear 8 --time-left 5 --inspect-every 5",
    "advise CBP-v0 --set max_failure_probability=0.005 --wear 8 --time-left 5 --inspect-every 1",
    "advise stored/inspected.toml --wear 4 --time-left 7",
    "fit plant/wear_log.csv --failure-at 0.4 --out out",
    "advise stored/fitted.toml --wear 0.31 --time-left 100",
    "advise stored/fitted.toml --log plant/wear_log.csv --all --time-left 50",
    "benchmark CBP-Safe-v0 --algo none --out out",
    "train CBP-v0 --steps 1 --out out",
    "compare CBP-v0 --learner ppo --seeds 2 --out out",
    "dataset CBP-v0 random --episodes 3 --npz out.npz",
]


def cbp(command):
    result = CliRunner().invoke(cbp_cli.app, [*shlex.split(command), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, (command, result.output)
    return json.loads(result.stdout)


def save_json(path, document):
    path.write_text(json.dumps(document, indent=1) + "\n", "utf-8")


def save_columns(path, columns_by_case):
    arrays = {f"{case}/{key}": column for case, columns in columns_by_case.items() for key, column in columns.items()}
    np.savez_compressed(path, **arrays)


def save_files(path, contents):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def trajectories(release, folder):
    played = {case: episodes.record(release, case) for case in episodes.CASES[release]}
    save_columns(folder / "trajectories.npz", played)


def envs(release, folder):
    paused = {case: build() for case, build in episodes.PAUSED[release].items()}
    for case, env in paused.items():
        if "never reset" in case:  # From release 0.2 on, such an env has no seed until it is asked for one.
            getattr(env, "np_random_seed", None)
    pickles = {case: pickle.dumps(env) for case, env in paused.items()}
    save_files(folder / "envs.zip", pickles)
    played = {case: episodes.play_on(case, pickle.loads(pickled)) for case, pickled in pickles.items()}
    save_columns(folder / "continuations.npz", played)


def modules(release, folder):
    packages = (cbp_gym, cbp_baselines, cbp_agents, cbp_cli)
    names = [each.name for top in packages for each in pkgutil.walk_packages(top.__path__, f"{top.__name__}.")]
    (folder / "modules.txt").write_text("".join(f"{name}\n" for name in names if "__main__" not in name), "utf-8")


def files(release, folder):
    """The scenarios and agents that `documents` and `objects` read."""
    out = folder / "files"
    out.mkdir()
    cbp("examples --out plant")
    cbp("fit plant/wear_log.csv --failure-at 0.4 --out fitted")
    shutil.copy("fitted/scenario.toml", out / "fitted.toml")
    scenario = cbp_gym.make("CBP-v0", base_rate=1.5, **episodes.CURVES).unwrapped.scenario
    inspected = replace(scenario, inspect_every=2.0, units={"time": "weeks"})
    (out / "inspected.toml").write_text(inspected.to_toml(), "utf-8")

    cbp_agents.save(cbp_agents.pretrained("ppo", "CBP-v0"), out / "ppo")
    cbp_agents.save(cbp_agents.pretrained("recurrent-ppo", "CBP-Memory-v0"), out / "recurrent-ppo")
    briefly = {"steps": 512, "n_envs": 8}
    narrow = {"policy_kwargs": {"net_arch": [8]}}
    cbp_agents.train("ppo", "CBP-v0", **briefly, **narrow).save(out / "ppo.zip")
    cbp_agents.train("ppo", "CBP-Safe-v0", **briefly, **narrow).save(out / "capped.zip")
    cbp_agents.train("sac", "CBP-v0", **briefly, **narrow).save(out / "sac.zip")
    cbp_agents.train("recurrent-ppo", "CBP-Memory-v0", **briefly).save(out / "recurrent-ppo.zip")
    fleet = cbp_agents.train("ppo", "CBP-Fleet10-v0", **briefly, **narrow)
    fleet.save(out / "large-fleet.zip")
    cbp_agents.save(fleet, out / "fleet")


def documents(release, folder):
    cbp("examples --out plant")
    shutil.copytree(folder / "files", "stored")
    printed = {}
    for command in COMMANDS:
        shutil.rmtree("out", ignore_errors=True)
        printed[command] = cbp(command)
    save_json(folder / "documents.json", printed)


def objects(release, folder):
    built = {name: build() for name, build in results.OBJECTS.items()}
    figures = {
        "objects": {name: results.figures_of(thing) for name, thing in built.items()},
        "truths": {name: results.figures_of_truth(name) for name in results.TRUTHS},
        "agents": {name: results.figures_of(results.open_agent(name)) for name in results.AGENTS},
    }
    # They are pickled after use, with all that they have cached.
    save_files(folder / "objects.zip", {name: pickle.dumps(thing) for name, thing in built.items()})
    (folder / "figures.json").write_text(json.dumps(figures) + "\n", "utf-8")


def folders(release, folder):
    for name, run in results.FOLDERS.items():
        run(out=folder / name.replace(" ", "_"))
    cbp(results.ARRAYS)
    shutil.copy("arrays.npz", folder)
    stored_optima.store(cbp_baselines.solve(results.fleet_with_stored_optimum()))
    shutil.copytree("cache/optima", folder / "optima")


if __name__ == "__main__":
    release, *parts = sys.argv[1:]
    assert cbp_gym.__version__ == f"{release}.0"
    folder = (episodes.DATA / f"release_{release}").resolve()
    folder.mkdir(exist_ok=True)
    for part in parts:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            os.environ["CBP_CACHE_DIR"] = "cache"
            globals()[part](release, folder)
