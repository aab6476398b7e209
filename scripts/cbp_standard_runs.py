"""Train the runs that ship for `compare`, and store them in the package. It resumes."""

import argparse
import json
from pathlib import Path
from typing import Any

import cbp_agents
from cbp_agents.catalogue import learner_of
from cbp_agents.comparing import shipped_runs
from cbp_agents.comparing.leaderboard import library_versions
from cbp_agents.comparing.running import run_tuned
from cbp_baselines import sweep
from cbp_gym import files
from cbp_gym.envs.unwrapping import problem_of, unwrap
from cbp_gym.registry import IDS

_DIGITS = 9


def train_run(learner: str, id: str, seed: int, digest: str) -> dict[str, Any]:
    """`digest` is that of the settings, so that a folder from other settings is never resumed."""
    return {"results": run_tuned(learner, id, seed, shipped_runs.STANDARD_STEPS)}


def stored_runs(learner: str, env_id: str, out: Path, jobs: int) -> list[dict[str, Any]]:
    digest = learner_of(learner).settings_for(unwrap(env_id), shipped_runs.STANDARD_STEPS).digest()
    grid = {"learner": [learner], "id": [env_id], "seed": range(shipped_runs.STANDARD_SEEDS), "digest": [digest]}
    table = sweep(train_run, grid, out=out / f"{learner}-{env_id}-{digest}", jobs=jobs)
    if "failure" in table:
        raise SystemExit(f"A run of {learner} on {env_id} failed.")
    return list(table.to_dict("records"))


def rounded(document: Any) -> Any:
    return json.loads(json.dumps(files.plain(document)), parse_float=lambda text: float(f"{float(text):.{_DIGITS}g}"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/standard"))
    options = parser.parse_args()
    runs = [
        run
        for learner in shipped_runs.SHIPPED_LEARNERS
        for env_id in IDS
        if shipped_runs.is_shipped(learner, problem_of(env_id))
        for run in stored_runs(learner, env_id, options.out, options.jobs)
    ]
    head = json.dumps({"format_version": shipped_runs.FORMAT_VERSION, "versions": library_versions()})
    lines = ",\n".join(json.dumps(rounded(run)) for run in runs)
    files.write_file(
        Path(cbp_agents.__file__).parent / shipped_runs.FILE_NAME, f'{head[:-1]}, "runs": [\n{lines}\n]}}\n'
    )


if __name__ == "__main__":
    main()
