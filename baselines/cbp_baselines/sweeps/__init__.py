"""Run a function over a grid of arguments, on processes or a cluster, with results that survive an interruption."""
