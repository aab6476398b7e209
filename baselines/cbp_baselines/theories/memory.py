"""One machine whose level is hidden. An agent that counts the shocks can do all that one which sees the level can."""

from dataclasses import replace

from cbp_baselines.theories import known_rate

THEORY = replace(
    known_rate.THEORY,
    exact_score=None,
    exact_obstacle=lambda problem: "the observation hides the level",
    # Advice starts from a level that has been read, which is the case of `CBP-v0`.
    plan=None,
    schedule=None,
    inspected_values=None,
)
