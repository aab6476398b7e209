"""Recompute the optima that `cbp list` shows."""

from pathlib import Path

from cbp_baselines.optimum import optimum_or_bound
from cbp_baselines.stored_optima import listed
from cbp_gym import files
from cbp_gym.envs.unwrapping import problem_of
from cbp_gym.registry import IDS

if __name__ == "__main__":
    rows = []
    for env_id in IDS:
        problem = problem_of(env_id)
        if not problem.gauge:  # Its bracket is stored already.
            best = optimum_or_bound(problem)
            rows.append((env_id, problem, listed.ListedOptimum(float(best.value), float(best.error), best.is_bound)))
    files.write_file(Path(listed.__file__).with_name(listed.FILE_NAME), listed.to_text(rows))
