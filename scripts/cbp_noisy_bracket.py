"""Recompute the shipped bracket of CBP-Noisy-v0, and its plan."""

import time

from cbp_baselines.noisy.bracket import find_bracket
from cbp_baselines.stored_optima import brackets
from cbp_gym import files
from cbp_gym.envs.unwrapping import problem_of
from cbp_gym.maintenance.noisy import NoisyMachine

TOLERANCE = 0.002

if __name__ == "__main__":
    problem = problem_of("CBP-Noisy-v0")
    assert isinstance(problem, NoisyMachine)
    bracket = find_bracket(problem, TOLERANCE)
    files.write_file(brackets.shipped_path(problem), brackets.to_bytes(bracket))
    width = 200 * bracket.error / bracket.middle
    print(f"From {bracket.lower:.5f} to {bracket.upper:.5f}, {width:.3f}% wide, in {time.process_time():.0f} CPU-s.")
