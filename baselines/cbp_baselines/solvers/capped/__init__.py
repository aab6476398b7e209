"""The optimum of one known machine under a cap on its probability of failure."""
