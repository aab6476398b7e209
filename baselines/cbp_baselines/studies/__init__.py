"""The sweep runner, and the paper's studies and figures on top of it."""
