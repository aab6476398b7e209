"""Policies side by side: the benchmark, its report, the leaderboard and data sets."""
