"""Figures, tables and pages. Everything here takes data that is already computed."""
