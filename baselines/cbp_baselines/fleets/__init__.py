"""Fleets: the price of output, the exact solver, the bound and the best fixed rates."""
