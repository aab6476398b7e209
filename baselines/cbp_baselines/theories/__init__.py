"""The `Theory` of each variant: this is where a variant meets its solvers and policies."""
