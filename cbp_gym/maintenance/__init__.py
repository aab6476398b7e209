"""Maintenance on order, a market and shocks of random size: one declared system, and the problems on it."""
