"""The steps of `TransientProblem`: in a Krylov space, or on the fine mesh."""
