"""What every package uses: array types, clocks, errors, atomic files, tolerances and progress.

Nothing here knows about stochastic programs.
"""
