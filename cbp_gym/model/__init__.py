"""The problem as data: curves, validated arguments, the variants and scenario files."""
