"""The true V, Q and visits of a policy or of the optimum, in the env as it is stepped."""
