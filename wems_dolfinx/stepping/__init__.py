"""Steps in time: those of `TransientProblem`, and those of a user's own loop."""
