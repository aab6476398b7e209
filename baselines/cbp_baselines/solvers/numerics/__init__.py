"""Numerical methods that know nothing of machines: integration, envelopes and grids in time."""
