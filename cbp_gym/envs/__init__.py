"""The interfaces over the dynamics: Gymnasium, its vector API and PettingZoo."""
