"""The simple rules against which learners are set on the ids with maintenance, and the search for the best."""
