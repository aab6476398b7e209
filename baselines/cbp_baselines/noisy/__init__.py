"""A level that is read with noise: beliefs about it, and a proven bracket on the best that any policy can earn."""
