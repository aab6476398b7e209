"""What a policy earns, and how far that is from the optimum."""
