"""Turns users' files and models into a `TwoStageProblem`. `loading.load_problem` is the entry."""
