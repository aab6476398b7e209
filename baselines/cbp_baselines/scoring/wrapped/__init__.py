"""Play a policy through copies of the user's own env and wrappers."""
