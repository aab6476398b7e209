"""From a plant's wear log to a scenario, and from a scenario to the rate to run now."""
