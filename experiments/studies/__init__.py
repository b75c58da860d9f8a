"""Planning models of ordinary size, with synthetic data.

Each file stands alone, so `--problem=experiments/studies/relief.py:problem` loads it.

`reference.csv` has true costs from single runs, on the scenario set that each row names.
`best_known` is the best decision seen by any method, often not optimal, and `bound` the best
proved. `search` is a prototype of the cut engine, given 40 to 60 s on one core. The last three
columns are from release 0.1.0 (a679783): the extensive form, the mean-value decision, and `run`.
"""
