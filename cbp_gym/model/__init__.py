"""The problem as data: curves, validated arguments, states, actions, the layout of observations and scenarios."""
