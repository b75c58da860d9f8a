"""Turns users' files and models into a `TwoStageProblem`. `loading.load_problem` is the entry.

`smps` reads files, `libraries` reads models, and `builder` reads a function that makes models.
Each ends in `staging`, which splits one model into two stages. `benchmarks` has the paper's.
"""
