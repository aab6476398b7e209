"""Copies of the user's own env and wrappers, to play a policy through."""
